"""P-values by recomputing the statistics on data drawn under the null hypothesis."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...._arrays import Array
from ...._batches import generator, simulate
from ....distributions.reference import Reference
from ....distributions.weights import weights_from_counts
from ....errors import DataError
from ....language.hypothesis import Hypothesis
from ...model import Model
from ...sampling import ErrorDraws, Errors, Sampler
from ..computing.mixing import PValues
from ..computing.options import Options
from ..computing.statistics import LIKELIHOOD_STATISTICS
from .null_statistics import NullStatistics, OfStep, OfTests, just_below, two_sided_for_equalities
from .screening import drawn_statistics

_KEPT_FOR_PLOT = 10_000
"""The most draws that a result keeps for the figure of its null distribution, which trades detail for memory."""
_MEAN_BY_CHANCE = 5
"""The standard errors within which the mean of a user's error draws counts as 0; centred ones all but never pass it."""
_MOST_ATTEMPTS_PER_DRAW = 20
"""The attempts for each usable draw after which a simulation gives up. It is a convention: the message's 95%."""
_SPARE_ATTEMPTS = 100
"""The further attempts that each batch gets, so that a small one does not give up by bad luck."""


@dataclass(frozen=True)
class StandardisedDraws:
    """A user's error draws, brought to mean 0 and variance 1."""

    source: ErrorDraws
    mean: float = 0.0
    sd: float = 1.0

    @classmethod
    def calibrated(cls, source: ErrorDraws, seed: int) -> "StandardisedDraws":
        """Return the source standardised by the mean and standard deviation of a large pilot sample."""
        pilot = cls(source)(generator(seed, 0, 0), 400_000)
        if not pilot.std() > 0:
            raise DataError("The errors function returns a constant. It must return random draws.")
        # Recentring draws that are centred already would only add the pilot's noise as a bias.
        off_centre = abs(pilot.mean()) > _MEAN_BY_CHANCE * pilot.std() / np.sqrt(len(pilot))
        return cls(source, float(pilot.mean()) if off_centre else 0.0, float(pilot.std()))

    def __call__(self, rng: np.random.Generator, size: int) -> Array:
        draws = np.asarray(self.source(rng, size), dtype=float)
        if draws.shape != (size,) or not np.isfinite(draws).all():
            raise DataError("The errors function, called as errors(rng, size), must return size finite numbers.")
        return np.asarray((draws - self.mean) / self.sd)


def sampler_for(model: Model, null: Hypothesis, theta: Array, errors: Errors) -> Sampler:
    """Return the sampler for the null hypothesis that all these rows are 0, as they are at `theta`."""
    if errors != "permutation":
        if model.simulation.sampler is None:
            raise DataError("This fit cannot draw new data. Use method='auto'.")
        return model.simulation.sampler
    if model.simulation.permutations is None:
        raise DataError(
            "errors='permutation' needs the rows of data, and groups that are exchangeable under the null: "
            "no clusters, random terms, weights, exposure, trials, survival times, latent variables, missing values, "
            "covariance by group or given; and robust errors only in linear models. Leave errors out."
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
        self._errors = (
            StandardisedDraws.calibrated(options.errors, seed) if callable(options.errors) else options.errors
        )
        self._seed = seed
        self._batch = sampler.batch(options.errors, name in LIKELIHOOD_STATISTICS)
        self._n_jobs = options.n_jobs
        self._progress = options.progress

    def mc_error(self, pvalues: Array) -> Array:
        """Return the binomial standard errors of simulated p-values, `sqrt(p (1 - p) / draws)`."""
        return np.asarray(np.sqrt(pvalues * (1 - pvalues) / self.draws))

    def of_tests(
        self, cone: Hypothesis, theta: Array, reference: Reference, tests: Array, steps: Array | None
    ) -> PValues:
        """Return the p-values of types A and B and of the steps, from draws under `theta`.

        Every row of `cone` is 0 there. `tests` and `steps` are the observed statistics.

        Without `steps`, their p-values are NaN.
        """
        observed = tests if steps is None else np.append(tests, two_sided_for_equalities(cone, steps))
        moved = None if steps is None else cone.through(theta)
        statistics = OfTests(cone, self._name, self._by_likelihood, observed, reference, moved)
        faces = cone.rank - cone.n_equalities
        hits = np.zeros(len(observed))
        counts = np.zeros(faces + 1)
        replaced = 0
        sample = np.zeros((0, 2))
        for simulated, lost in self._batches(theta, statistics):
            hits += (simulated[:, :-1] >= just_below(observed)).sum(axis=0)
            counts += np.bincount(faces - simulated[:, -1].astype(int), minlength=faces + 1)
            replaced += lost
            if len(sample) < _KEPT_FOR_PLOT:
                sample = np.vstack([sample, simulated[:, :2]])[:_KEPT_FOR_PLOT]
        pvalues = np.full(2 + len(cone.steps), np.nan)
        pvalues[: len(hits)] = (1 + hits) / (1 + self.draws)
        errors = self.mc_error(pvalues)
        type_a, type_b = zip(pvalues[:2], errors[:2], strict=True)
        weights = weights_from_counts(counts, self._seed)
        return PValues("null-simulation", type_a, type_b, pvalues[2:], errors[2:], weights, (), replaced, sample)

    def of_step(self, hypothesis: Hypothesis, row: int, theta: Array, observed: float) -> tuple[float, int]:
        """Return one step's p-value from draws under `theta` on its boundary, and how many were replaced."""
        step = hypothesis.only(row)
        statistic = OfStep(step, self._name, self._by_likelihood, two_sided_for_equalities(step, np.array([observed])))
        hits = replaced = 0
        for simulated, lost in self._batches(theta, statistic):
            hits += int((simulated >= just_below(statistic.observed)).sum())
            replaced += lost
        return (1 + hits) / (1 + self.draws), replaced

    def _batches(self, theta: Array, statistics: NullStatistics) -> Iterable[tuple[Array, int]]:
        """Yield each batch's statistics, and how many of its draws failed and were replaced."""

        def run(rng: np.random.Generator, size: int) -> tuple[Array, int]:
            """Return the statistics of `size` usable draws, and how many others were drawn in vain."""
            simulated: list[Array] = []
            attempts = 0
            while (missing := size - sum(map(len, simulated))) > 0:
                if attempts > _MOST_ATTEMPTS_PER_DRAW * size + _SPARE_ATTEMPTS:
                    raise DataError(
                        "Over 95% of the simulated data sets could not be analysed, because cells are too small. "
                        "Use method='auto', or a simpler model."
                    )
                parts, drawn = drawn_statistics(statistics, self._sampler, theta, missing, self._errors, rng)
                simulated += parts
                attempts += drawn
            return np.vstack(simulated), attempts - size

        return simulate(run, self.draws, self._batch, self._seed, n_jobs=self._n_jobs, progress=self._progress)
