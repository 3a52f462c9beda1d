"""P-values by recomputing the statistics on data drawn under the null hypothesis."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batches import generator, simulate
from ...distributions.reference import Reference
from ...distributions.weights import weights_from_counts
from ...errors import DataError
from ...language.hypothesis import Hypothesis
from ...solvers.descent import ROUGH_TOLERANCE
from ..estimates import Estimates
from ..estimating.restriction import BATCH, ROUGH
from ..model import Model
from ..sampling import ErrorDraws, Errors, Sampler
from .mixing import PValues
from .options import Options
from .statistics import LIKELIHOOD_STATISTICS, REFITTING_STATISTICS, compute, is_projection
from .steps import is_equality, step_statistics

_KEPT_FOR_PLOT = 10_000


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


def sampler_for(model: Model, null: Hypothesis, theta: Array, errors: Errors) -> Sampler:
    """The sampler for the null hypothesis that all these rows are 0, as they are at `theta`."""
    if errors != "permutation":
        if model.simulation.sampler is None:
            raise DataError("This fit cannot draw new data. Use method='auto'.")
        return model.simulation.sampler
    if model.simulation.permutations is None:
        raise DataError(
            "errors='permutation' needs the rows of data, and groups that are exchangeable under the null: "
            "no clusters, weights, exposure, latent variables, missing values, covariance by group or given. "
            "Leave errors out."
        )
    if not null.is_cone or null.rows.has_operations or null.rows.rhs.any():
        raise DataError(
            "errors='permutation' tests that groups are alike, so the hypothesis can only compare them, without "
            "constants, ratios or ranges. Use other errors."
        )
    return model.simulation.permutations(null.rows.at(theta)[1])


class NullSimulation:
    """Monte Carlo p-values `(1 + hits) / (1 + draws)`, where a hit is a statistic as large as the observed one."""

    def __init__(self, model: Model, sampler: Sampler, name: str, options: Options, seed: int) -> None:
        self.plan = plan = sampler.plan
        plan.check(options.errors, name in LIKELIHOOD_STATISTICS)
        self.draws = int(options.draws or plan.default_draws)
        self._sampler = sampler
        self._name = name
        self._by_likelihood = model.methods.maximum_likelihood
        self._errors = StandardErrors.calibrated(options.errors, seed) if callable(options.errors) else options.errors
        self._seed = seed
        self._batch = sampler.batch(options.errors, name in LIKELIHOOD_STATISTICS)
        self._n_jobs = options.n_jobs
        self._progress = options.progress

    def mc_error(self, pvalues: Array) -> Array:
        return np.asarray(np.sqrt(pvalues * (1 - pvalues) / self.draws))

    def of_tests(
        self, cone: Hypothesis, theta: Array, reference: Reference, tests: Array, steps: Array, *, by_ratio: bool
    ) -> PValues:
        """Under `theta`, where every row of `cone` is 0. `tests` and `steps` are the observed statistics.

        Where each step gets draws of its own anyway, these need only its t ratio, which spares a fit.
        """
        step_name = "wald" if by_ratio else self._name
        faces = cone.rank - cone.n_equalities
        moved = cone.through(theta)
        two_sided = is_equality(cone)

        def statistics(estimates: Estimates, solver: str) -> Array:
            """Type A, type B, the steps, and last the number of binding inequalities."""
            both = compute(estimates, cone, self._name, self._by_likelihood, solver)
            each = step_statistics(estimates, moved, step_name, self._by_likelihood, solver).statistics
            each[:, two_sided] = np.abs(each[:, two_sided])
            type_a = reference.type_a(both.type_a, both.type_b)
            return np.column_stack([type_a, both.type_b, each, both.restriction.solution.held])

        thresholds = _just_below(np.append(tests, np.where(two_sided, np.abs(steps), steps)))

        def is_close(found: Array) -> Array:
            is_reached_by_all = thresholds[:2] <= 0
            close = _is_close(np.sqrt(found[:, :2]), np.sqrt(tests)) & ~is_reached_by_all
            if step_name in REFITTING_STATISTICS:
                close = np.hstack([close, _is_close(found[:, 2:-1], thresholds[2:])])
            return np.asarray(close.any(axis=1))

        hits = np.zeros(len(thresholds))
        counts = np.zeros(faces + 1)
        replaced = 0
        sample = np.zeros((0, 2))
        for found, lost in self._batches(theta, self._deciding(cone, statistics, is_close)):
            hits += (found[:, :-1] >= thresholds).sum(axis=0)
            counts += np.bincount(faces - found[:, -1].astype(int), minlength=faces + 1)
            replaced += lost
            if len(sample) < _KEPT_FOR_PLOT:
                sample = np.vstack([sample, found[:, :2]])[:_KEPT_FOR_PLOT]
        pvalues = (1 + hits) / (1 + self.draws)
        errors = self.mc_error(pvalues)
        type_a, type_b = zip(pvalues[:2], errors[:2], strict=True)
        weights = weights_from_counts(counts, self._seed)
        return PValues("null-simulation", type_a, type_b, pvalues[2:], errors[2:], weights, (), replaced, sample)

    def of_step(self, hypothesis: Hypothesis, row: int, theta: Array, observed: float) -> tuple[float, int]:
        """The p-value of one inequality, under `theta` on its boundary; and how many draws were replaced."""
        alone = hypothesis.only(row)

        def statistic(estimates: Estimates, solver: str) -> Array:
            return step_statistics(estimates, alone, self._name, self._by_likelihood, solver).statistics

        deciding = self._deciding(alone, statistic, lambda found: _is_close(found[:, 0], observed))

        def on_the_observed_side(estimates: Estimates) -> Array:
            """A statistic has its margin's sign, so one on the other side of 0 needs no refit: 0 stands for it."""
            margins = alone.written(estimates.theta)[0]
            found = np.where(np.isfinite(margins), 0.0, np.nan)
            if len(same_side := np.flatnonzero(margins[:, 0] * threshold >= 0)):
                found[same_side] = deciding(estimates.select(same_side))
            return found

        threshold = _just_below(observed)
        statistics = on_the_observed_side if self._name in REFITTING_STATISTICS else deciding
        hits = replaced = 0
        for found, lost in self._batches(theta, statistics):
            hits += int((found >= threshold).sum())
            replaced += lost
        return (1 + hits) / (1 + self.draws), replaced

    def _deciding(
        self, hypothesis: Hypothesis, statistics: Callable[[Estimates, str], Array], is_close: Callable[[Array], Array]
    ) -> Callable[[Estimates], Array]:
        """Statistics that are exact enough to say on which side of the observed ones they lie.

        Restricted fits that need a search stop early, and only the draws that land close are solved to the end.
        """

        def solved(estimates: Estimates) -> Array:
            # The user's own arithmetic can bend a boundary so sharply that a short step proves nothing.
            if hypothesis.rows.has_operations or is_projection(hypothesis, self._name):
                return statistics(estimates, BATCH)
            found = statistics(estimates, ROUGH)
            if len(close := np.flatnonzero(is_close(found))):
                found[close] = statistics(estimates.select(close), BATCH)
            return found

        return solved

    def _batches(self, theta: Array, statistics: Callable[[Estimates], Array]) -> Iterable[tuple[Array, int]]:
        """Each batch's statistics, and how many of its draws failed and were replaced."""

        def run(rng: np.random.Generator, size: int) -> tuple[Array, int]:
            found: list[Array] = []
            attempts = 0
            while (missing := size - sum(map(len, found))) > 0:
                if attempts > 20 * size + 100:
                    raise DataError(
                        "Over 95% of the simulated data sets could not be analysed, because cells are too small. "
                        "Use method='auto', or a simpler model."
                    )
                attempts += missing
                for estimates in self._sampler.draw(theta, missing, self._errors, rng):
                    new = statistics(estimates)
                    usable = np.isfinite(new[:, :2]).all(axis=1)
                    found.append(new if usable.all() else new[usable])
            return np.vstack(found), attempts - size

        return simulate(run, self.draws, self._batch, self._seed, n_jobs=self._n_jobs, progress=self._progress)


def _just_below(statistics: Any) -> Any:
    """A draw that equals the statistic up to the solvers' error reaches it. Discrete data have many such."""
    return statistics - 1e-5 * np.abs(statistics) - 1e-6


def _is_close(rough: Array, observed: Any) -> Array:
    """Whether the exact statistic, on the scale of a t ratio, could lie on the other side of the observed one."""
    return np.asarray(np.abs(rough - observed) <= 2.5 * ROUGH_TOLERANCE * (1 + np.abs(observed)))
