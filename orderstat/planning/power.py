"""Power and sample size."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special

from .._batches import Seed, resolve_seed, simulate
from .._options import choice, listing, probability, whole_number
from ..errors import DataError
from ..frames.columns import as_names
from ..inference.fit import Fit
from ..language.compiling import HypothesisLike
from .analysis import AnyPopulation, Run, analysis_of, study_in_words
from .population import MOST_ROWS, sample_sizes
from .results import Power, SampleSize, rate_columns, table_row
from .support import Goal, SupportCurve

METHODS = ("simulation", "satorra-saris")


def power(
    population: AnyPopulation,
    hypothesis: HypothesisLike,
    n: int | Sequence[int],
    *,
    allocation: Sequence[float] | Sequence[Sequence[float]] | None = None,
    alpha: float = 0.05,
    method: str = "simulation",
    draws: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    weight: float | None = None,
    bayes_factor: float | None = None,
    rivals: Any = (),
    safeguard: str | None = "complement",
    **analysis: Any,
) -> Power:
    """The power of the type A, type C and classical tests of a hypothesis.

    Parameters
    ----------
    population : Population or RepeatedPopulation
    hypothesis : str
    n : int or list of int
        Total sample sizes.
    allocation : list, or list of lists, optional
        Relative sizes of the treatment groups, in place of the population's.
    alpha : float
    method : {"simulation", "satorra-saris"}
        The latter is the likelihood-ratio test's large-sample power, for equalities alone.
    draws, rng, n_jobs, progress
        Simulated studies for each design (10,000; or 1,000 where each needs its own fit), their seed,
        joblib's workers, and whether to show a progress bar.
    weight, bayes_factor : float, optional
        Plan for a comparison instead of a test: the chance that the hypothesis gets at least this GORICA weight, or
        this Bayes factor against every rival.
    rivals, safeguard
        The other hypotheses of that comparison, and its safeguard, by default the complement.
    **analysis
        `statistic` and `claim`, and options of `fit_effects`, or for repeated measures `covariance`. By default the
        analysis matches the population.

    Returns
    -------
    Power
        Its `table` has each test's power for every size and allocation.

    Examples
    --------
    >>> import orderstat as ost
    >>> result = power(ost.Population([0, 0.3, 0.6]), "AE20 > AE10 > 0", n=120, rng=1)
    >>> round(result.type_a, 1), round(result.classical, 1)
    (0.8, 0.7)
    """
    sizes = sample_sizes(n)
    allocations: list[Any] = [None] if allocation is None else as_names("allocation", allocation)
    if allocation is not None and (isinstance(allocation, dict) or np.ndim(allocations[:1]) != 2):
        allocations = [allocation]
    if not sizes:
        raise DataError("n must hold at least one sample size.")
    seed = resolve_seed(rng)
    goal = Goal(weight, bayes_factor, rivals, safeguard)
    run = Run(alpha=alpha, method=method, draws=draws, seed=seed, n_jobs=n_jobs, progress=progress, options=analysis)
    rows = []
    for each in allocations:
        own = population if each is None else population._with_allocation(each)
        curve = _curve(own, hypothesis, goal, run)
        rows += [curve.at(size) for size in sizes]
    return curve.result(rows)


def sample_size(
    population: AnyPopulation,
    hypothesis: HypothesisLike,
    *,
    power: float = 0.8,
    test: str | None = None,
    alpha: float = 0.05,
    method: str = "simulation",
    draws: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    weight: float | None = None,
    bayes_factor: float | None = None,
    rivals: Any = (),
    safeguard: str | None = "complement",
    **analysis: Any,
) -> SampleSize:
    """The smallest total sample size at which a test reaches `power`, with the classical test's beside it.

    Parameters
    ----------
    population, hypothesis, alpha, method, draws, rng, n_jobs, progress
        As in `power`.
    weight, bayes_factor, rivals, safeguard, **analysis
        As in `power`.
    power : float
    test : {"type_a", "type_c", "classical"}, optional
        By default the hypothesis's main test. With `claim="every"` that is type C.

    Returns
    -------
    SampleSize
        Its `n` is the total size, and `classical_n` what the unordered test would need.

    Examples
    --------
    >>> import orderstat as ost
    >>> result = sample_size(ost.Population([0, 0.3, 0.6]), "AE20 > AE10 > 0", rng=1)
    >>> result.n < result.classical_n
    True
    """
    target = probability("power", power)
    goal = Goal(weight, bayes_factor, rivals, safeguard)
    seed = resolve_seed(rng)
    run = Run(alpha=alpha, method=method, draws=draws, seed=seed, n_jobs=n_jobs, progress=progress, options=analysis)
    curve = _curve(population, hypothesis, goal, run)
    choice("test", test, (None, *curve.tests))
    test = test or curve.tests[0]
    if target <= alpha:
        raise DataError(f"power must be above alpha ({alpha:g}).")
    if not curve.grows(test):
        raise DataError(
            f"In this population the null hypothesis of the {test} test is true, so its power does not grow "
            "with the sample size. Check the means against the hypothesis."
        )
    at = cache(curve.at)
    step = _whole_cells(population)
    largest = 10**5 if curve.needs_rows else MOST_ROWS
    wanted = [name for name in curve.tests if name in (test, "classical")]
    found = {name: _smallest(at, name, target, step, largest) for name in wanted}
    if (n := found[test]) is None:
        cause = "The effects are too small"
        if goal.is_set:
            cause = (
                f"The chance is then {at(largest)[test]:.2f}: either the population does not clearly satisfy the "
                "hypothesis, or a rival that contains it (as the complement of an equality does) caps its support"
            )
        raise DataError(f"Even {largest:,} observations do not give a power of {target:g}. {cause}.")
    # The delta method: power is about Phi(z_alpha + c sqrt(n)), so its slope in n is phi(z) (z - z_alpha) / (2 n).
    z = special.ndtri(target)
    slope = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * (z - special.ndtri(alpha)) / (2 * n)
    classical = found.get("classical")
    shown = sorted({n, classical or n, *(step * max(1, round(n * ratio / step)) for ratio in (0.5, 0.75, 1.25))})
    table = curve.result([at(size) for size in shown])
    n_error = float(at(n)[f"{test}_error"] / slope)
    return SampleSize(**vars(table), n=n, n_error=n_error, classical_n=classical, test=test, target=target)


def _curve(population: AnyPopulation, hypothesis: HypothesisLike, goal: Goal, run: Run) -> "_Curve | SupportCurve":
    if not goal.is_set:
        return _Curve(population, hypothesis, run)
    choice("For a comparison, method", run.method, ("simulation",))
    return SupportCurve(population, hypothesis, goal, run)


def _whole_cells(population: AnyPopulation) -> int:
    """The step between sample sizes that fill fixed cells exactly, where that step is small."""
    shares = population._fixed_shares
    if shares is None:
        return 1
    steps = range(1, 4 * len(shares) + 1)
    return next((step for step in steps if np.allclose(step * shares, np.round(step * shares), rtol=0, atol=1e-9)), 1)


def _smallest(at: Callable[[int], dict[str, Any]], test: str, target: float, step: int, largest: int) -> int | None:
    """The first multiple of `step` at which the test's power reaches `target`, by doubling and then bisection."""
    low = 0
    high = max(1, 64 // step)
    while at(high * step)[test] < target:
        if (high + 1) * step > largest:
            return None
        low = high
        high = min(2 * high, largest // step)
    while high - low > max(1, high // 1000):
        middle = (low + high) // 2
        low, high = (low, middle) if at(middle * step)[test] >= target else (middle, high)
    return high * step


class _Curve:
    """Power as a function of the sample size."""

    def __init__(self, population: AnyPopulation, hypothesis: HypothesisLike, run: Run) -> None:
        choice("method", run.method, METHODS)
        if hypothesis is None or "estimate" in run.options:
            raise DataError(
                "Power needs a hypothesis, and takes no estimate option. For estimates, use simulate_study."
            )
        self.analysis = analysis_of(population, {**run.options, "hypothesis": hypothesis, "alpha": run.alpha})
        self.tests = [part for part in self.analysis.targets.parts if part != "type_b"]
        if run.options.get("claim") == "every":
            self.tests = ["type_c"]
        self._run = run
        self._study = study_in_words(population, self.analysis, hypothesis)
        self._simulate = partial(simulate, seed=run.seed, n_jobs=run.n_jobs, progress=run.progress, label="power")
        ideal: Fit = self.analysis.ideal
        self.draws = None
        if run.method == "simulation":
            usual = 10_000 if self.analysis.batched else 1000
            self.draws = usual if run.draws is None else whole_number("draws", run.draws, most=10**8)
        elif self.tests != ["classical"] or run.draws is not None or run.options.get("statistic", "lr") != "lr":
            raise DataError(
                "The Satorra-Saris method gives the likelihood-ratio test's power for equalities alone, and "
                "uses no draws. Use method='simulation'."
            )
        else:
            ideal = self.analysis.ideal_by_likelihood()
        self._at_population = ideal.test(hypothesis, statistic="distance" if self.draws else "lr", rng=0, draws=1000)
        self._size = ideal.nobs or 1
        self.needs_rows = bool(self.draws) and self.analysis.needs_rows

    def grows(self, test: str) -> bool:
        return bool(getattr(self._at_population, test).statistic > 1e-6)

    def at(self, n: int) -> dict[str, Any]:
        if self.draws is None:
            # Satorra and Saris (1985): the statistic at the population's own moments is the noncentrality.
            noncentrality = self._at_population.statistic * n / self._size
            df = self._at_population._reference.rank
            chance = 1 - special.chndtr(special.chdtri(df, self._run.alpha), df, noncentrality)
            columns = {"classical": float(chance), "classical_error": 0.0, "noncentrality": noncentrality}
            return table_row(self.analysis.shares, n, columns, failed=0)
        hits = np.zeros(len(self.analysis.targets.parts))
        failed = 0
        for results in self._simulate(partial(self.analysis.replicate, n), self.draws, self.analysis.batch(n)):
            hits += np.nansum(results, axis=0)
            failed += int(np.isnan(results[:, 0]).sum())
        columns = {}
        for part, rate in zip(self.analysis.targets.parts, hits / self.draws, strict=True):
            if part in self.tests:
                columns |= rate_columns(part, rate, self.draws)
        return table_row(self.analysis.shares, n, columns, failed)

    def result(self, rows: list[dict[str, Any]]) -> Power:
        result = self._at_population
        notes = (
            [f"Each row rests on {self.draws:,} simulated studies (seed {self._run.seed}); ± is the Monte Carlo error."]
            if self.draws
            else ["Large-sample power of the likelihood-ratio test, by the Satorra-Saris method."]
        )
        if "type_a" in self.tests and "type_c" in self.tests:
            notes.append("Type A is the power to support the hypothesis; type C, to establish every step of it.")
        cautions = [*result._findings.hypothesis.notes]
        if violated := [
            step.clause for step in result.steps if step.statistic < -1e-6 and self.tests[0] != "classical"
        ]:
            cautions.append(f"The population violates {listing(violated)}.")
        if any(row["failed"] for row in rows):
            cautions.append("A study that could not be analysed counts as not rejecting.")
        notes += [*cautions, *self.analysis.notes]
        seed = self._run.seed if self.draws else None
        planned = (result.hypothesis, self._run.alpha, self._run.method, self.draws, seed, tuple(notes), tuple(rows))
        return Power(*planned, cautions=tuple(cautions), _study=self._study)
