"""P-values by recomputing the statistics on data drawn under the null hypothesis."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, apply
from .._batches import generator, simulate
from ..distributions.weights import Weights, weights_from_counts
from ..errors import DataError
from ..language.hypothesis import Hypothesis
from .model import ErrorDraws, Errors, Estimates, Model, Sampler, SamplingPlan, batch_size
from .restriction import BATCH
from .statistics import Statistics, compute

_KEPT_FOR_PLOT = 10_000


@dataclass(frozen=True, eq=False)
class NullDraws:
    pvalues: Array
    """Of type A and of type B."""
    errors: Array
    weights: Weights
    replaced: int
    sample: Array
    """The first draws of both statistics."""


@dataclass(frozen=True, eq=False)
class NormalSampler:
    """For a model known only by its estimates: normal draws, with a chi-square variance if it has `df`."""

    estimates: Estimates

    def plan(self, errors: Errors, needs_likelihood: bool) -> SamplingPlan:
        if errors != "normal":
            raise DataError("This fit holds no residuals to draw from. Use errors='normal'.")
        if needs_likelihood:
            raise DataError(
                "Null simulation of this statistic would have to refit the model, which is not possible "
                "here. Use statistic='distance', or method='auto'."
            )
        text = "estimates drawn from their normal approximation, without refitting"
        return SamplingPlan(text, batch_size(self.estimates.root.size))

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        root = self.estimates.root
        df = self.estimates.df
        drawn = theta + apply(root, rng.standard_normal((size, root.shape[2])))
        scale = None if np.isinf(df) else np.sqrt(rng.chisquare(df, size) / df)
        return [Estimates(drawn, root, df, scale)]


@dataclass(frozen=True)
class StandardErrors:
    """A user's error draws, brought to mean 0 and variance 1."""

    source: ErrorDraws
    mean: float = 0.0
    sd: float = 1.0

    @classmethod
    def calibrated(cls, source: ErrorDraws, seed: int) -> "StandardErrors":
        pilot = cls(source)(generator(seed, 0, 0), 400_000)
        if not pilot.std() > 0:
            raise DataError("The errors function returns a constant. It must return random draws.")
        # Recentring draws that are centred already would only add the pilot's noise as a bias.
        off_centre = abs(pilot.mean()) > 5 * pilot.std() / np.sqrt(len(pilot))
        return cls(source, float(pilot.mean()) if off_centre else 0.0, float(pilot.std()))

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        draws = np.asarray(self.source(rng, size), dtype=float)
        if draws.shape != (size,) or not np.isfinite(draws).all():
            raise DataError("The errors function, called as errors(rng, size), must return size finite numbers.")
        return np.asarray((draws - self.mean) / self.sd)


def simulate_null(
    model: Model,
    sampler: Sampler,
    cone: Hypothesis,
    theta: Array,
    name: str,
    observed: Statistics,
    *,
    errors: Errors,
    draws: int,
    batch: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> NullDraws:
    """Draw under `theta`, where every row of `cone` is 0, and count statistics as large as the observed."""
    thresholds = np.array([observed.type_a[0], observed.type_b[0]]) * (1 - 1e-10)
    by_likelihood = model.maximum_likelihood
    faces = cone.rank - cone.n_equalities
    if callable(errors):
        errors = StandardErrors.calibrated(errors, seed)

    def run(rng: np.random.Generator, size: int) -> tuple[Array, Array, int]:
        """A batch's statistics, how often each number of rows was slack, and how many draws were replaced."""
        found = np.zeros((0, 3))  # type A, type B, and the number of binding inequalities
        attempts = 0
        while (missing := size - len(found)) > 0:
            if attempts > 20 * size + 100:
                raise DataError(
                    "Over 95% of the simulated data sets could not be analysed, because cells are too small. "
                    "Use method='auto', or a simpler model."
                )
            attempts += missing
            for estimates in sampler.draw(theta, missing, errors, rng):
                each = compute(estimates, cone, name, by_likelihood, BATCH)
                new = np.column_stack([each.type_a, each.type_b, each.restriction.solution.held])
                found = np.vstack([found, new[np.isfinite(each.type_a + each.type_b)]])
        return (found[:, :2], np.bincount(faces - found[:, 2].astype(int), minlength=faces + 1), attempts - size)

    hits = np.zeros(2)
    counts = np.zeros(faces + 1)
    replaced = 0
    sample = np.zeros((0, 2))
    for statistics, seen, lost in simulate(run, draws, batch, seed, n_jobs=n_jobs, progress=progress):
        hits += (statistics >= thresholds).sum(axis=0)
        counts += seen
        replaced += lost
        if len(sample) < _KEPT_FOR_PLOT:
            sample = np.vstack([sample, statistics])[:_KEPT_FOR_PLOT]
    pvalues = (1 + hits) / (1 + draws)
    return NullDraws(
        pvalues, np.sqrt(pvalues * (1 - pvalues) / draws), weights_from_counts(counts, seed), replaced, sample
    )
