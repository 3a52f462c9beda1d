"""Power and sample size."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from .._batches import Seed, resolve_seed
from .._options import choice, probability
from ..errors import DataError
from ..frames.columns import as_names
from ..language.compiling import HypothesisLike
from .allocation import sample_sizes, whole_step
from .analysis import Run
from .curve import PowerCurve
from .populations import AnyPopulation
from .results import Power, SampleSize
from .search import error_of_size, smallest_size
from .support import Goal, SupportCurve


def power(
    population: AnyPopulation,
    hypothesis: HypothesisLike,
    n: int | Sequence[int],
    *,
    allocation: Sequence[float] | Sequence[Sequence[float]] | None = None,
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
) -> Power:
    """Return the power of the type A, type C and classical tests of a hypothesis.

    Parameters
    ----------
    population : Population, RepeatedPopulation or RegressionPopulation
    hypothesis : str
    n : int or list of int
        Total sample sizes.
    allocation : list, or list of lists, optional
        Relative sizes of the treatment groups, in place of the population's.
    test : {"type_a", "type_c", "classical", "trend"}, optional
        The test whose power is the result's `power`; by default the hypothesis's main test, which with
        `claim="every"` is type C. `"trend"` adds Williams' test, and takes the `control` and `margin` of `Fit.trend`.
    alpha : float
    method : {"simulation", "refit", "satorra-saris"}
        `"simulation"` draws only each study's estimates wherever that is accurate, and `"refit"` always draws and
        fits whole data sets. The last is the likelihood-ratio test's large-sample power, for equalities alone.
    draws, rng, n_jobs, progress
        Simulated studies for each design (10,000; down to 1,000 where each needs its own fit), their seed,
        joblib's workers, and whether to show a progress bar.
    weight, bayes_factor : float, optional
        Plan for a comparison instead of a test: the chance that the hypothesis gets at least this GORICA weight, or
        this Bayes factor against every rival.
    rivals, safeguard
        The other hypotheses of that comparison, and its safeguard, by default the complement.
    **analysis
        `statistic` and `claim`, and options of `fit_effects` or `fit_regression`, or for repeated measures
        `covariance`. By default the analysis matches the population.

    Returns
    -------
    Power
        Its `table` has each test's power for every size and allocation.

    References
    ----------
    - Silvapulle and Sen (2005), *Constrained Statistical Inference*, Wiley, for the type A test.
    - Berger (1982), *Technometrics* 24, for type C, an intersection-union test.
    - Williams (1971), *Biometrics* 27, for the trend test.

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
    run = Run(
        alpha=alpha,
        method=method,
        draws=draws,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        test=test,
        options=analysis,
    )
    rows = []
    curves = []
    for ratio in allocations:
        allocated = population if ratio is None else population._with_allocation(ratio)
        curve = _curve(allocated, hypothesis, goal, run)
        rows += [curve.at(size) for size in sizes]
        if isinstance(curve, PowerCurve):
            curves += [curve] * len(sizes)
    return curve.result(rows, curves) if isinstance(curve, PowerCurve) else curve.result(rows)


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
    """Return the smallest total sample size at which a test reaches `power`, with the classical test's beside it.

    Parameters
    ----------
    population, hypothesis, test, alpha, method, draws, rng, n_jobs, progress
        As in `power`.
    weight, bayes_factor, rivals, safeguard, **analysis
        As in `power`.
    power : float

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
    run = Run(
        alpha=alpha,
        method=method,
        draws=draws,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
        test=test,
        options=analysis,
    )
    curve = _curve(population, hypothesis, goal, run)
    test = curve.test
    if target <= alpha:
        raise DataError(f"power must be above alpha ({alpha:g}).")
    if not curve.grows(test):
        raise DataError(
            f"In this population the null hypothesis of the {test} test is true, so its power does not grow "
            "with the sample size. Check the means against the hypothesis."
        )
    at = cache(curve.at)
    step = 1 if population._fixed_shares is None else whole_step(population._fixed_shares)

    def smallest(name: str) -> int | None:
        return smallest_size(at, curve.guide, name, target, alpha, step, curve.most_observations)

    if (n := smallest(test)) is None:
        raise curve.out_of_reach(curve.most_observations // step * step, target)
    classical = smallest("classical") if "classical" in curve.tests else None
    nearby = [step * max(1, round(n * ratio / step)) for ratio in (0.5, 0.75, 1.25)]
    shown = sorted({n, classical or n, *filter(curve.is_quick, nearby)})
    table = curve.result([at(size) for size in shown])
    n_error = error_of_size(n, at(n)[f"{test}_error"], target, alpha)
    return SampleSize(**vars(table), n=n, n_error=n_error, classical_n=classical, test=test, target=target)


def _curve(population: AnyPopulation, hypothesis: HypothesisLike, goal: Goal, run: Run) -> PowerCurve | SupportCurve:
    """Return the power curve of the tests, or that of a comparison if a `goal` is set."""
    if not goal.is_set:
        return PowerCurve(population, hypothesis, run)
    choice("For a comparison, method", run.method, ("simulation",))
    choice("test", run.test, (None, "support"))
    return SupportCurve(population, hypothesis, goal, run)
