"""One way of analysing a population's samples, applied to many replications."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._arrays import Array
from .._batches import Seed
from ..errors import Caution, DataError, OrderstatError, quietly
from ..inference.estimating.quantities import read_expressions, read_extreme, read_hypothesis
from ..inference.fit import Fit
from ..inference.model import Model
from ..inference.testing.computing.options import Options
from ..language.extremes import Extreme
from ..language.hypothesis import Hypothesis
from .allocation import as_ratio
from .decisions import Targets, TrendTest, require_known_options, wald_columns

TEST_OPTIONS = ("statistic", "method", "errors", "alpha", "draws", "type_b", "claim")
_QUESTIONS = ("hypothesis", "estimate", "test", "control", "margin")


class Drawable(Protocol):
    """A population from which data sets can be drawn."""

    def draw(self, n: int, *, rng: Seed = None) -> pd.DataFrame: ...


class Workload(NamedTuple):
    """How the studies of one size are simulated."""

    batch: int
    """The number of studies that are drawn at once."""
    draws: int
    """The number of studies on which a power rests by default."""
    is_refitted: bool = False
    """Whether whole data sets are drawn and fitted, rather than only their estimates or sufficient statistics."""
    is_one_by_one: bool = False
    """Whether each study goes through the public function of its fit."""
    shares_a_design: bool = False
    """Whether a batch's studies have the same random covariates or dropouts, and so are not independent."""
    is_rough: bool = False
    """Whether only estimates are drawn, although that may be inaccurate, since whole studies would take too long."""
    obstacle: str = ""
    """Why no study of this size can be analysed, if none can."""

    def batch_among(self, draws: int) -> int:
        """Return the size of a batch among `draws` studies, so that they rest on twenty designs at least."""
        return min(self.batch, -(-draws // 20)) if self.shares_a_design else self.batch


ONE_BY_ONE = Workload(batch=25, draws=1000, is_refitted=True, is_one_by_one=True)


class Analysis(ABC):
    """One way of analysing a population's samples.

    The options are those of a fit and of `Fit.test`, a `hypothesis`, and the quantities to `estimate`. Each kind of
    population says how one of its data sets is fitted, and how many studies are drawn at once.
    """

    ideal: Fit
    """The fit to the population itself."""
    targets: Targets
    shares: Array
    """The shares of the groups that an allocation refers to."""
    notes: list[str]
    cautions: Sequence[Caution] = ()
    most_observations: int
    """The sample size at which the search for one ends."""

    def __init__(
        self,
        population: Drawable,
        options: Mapping[str, Any],
        fit_options: Sequence[str],
        test_options: Sequence[str] = TEST_OPTIONS,
    ) -> None:
        require_known_options(options, (*fit_options, *test_options, *_QUESTIONS))
        self._draw = population.draw
        self._fit = {key: options[key] for key in fit_options if key in options}
        self._test = {key: options[key] for key in test_options if key in options}
        self.options = Options(**self._test)
        self._stated = options.get("hypothesis")
        self._quantities = options.get("estimate")
        self._trend = TrendTest.of(options)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state for workers, which do not need the large fit to the population."""
        return {key: value for key, value in vars(self).items() if key != "ideal"}

    @abstractmethod
    def workload(self, n: int) -> Workload:
        """Return how studies of this size are simulated."""

    @abstractmethod
    def _fitted(self, data: pd.DataFrame) -> Fit:
        """Return the fit to one drawn data set."""

    @abstractmethod
    def _in_batches(self, n: int, rng: np.random.Generator, size: int) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of some of `size` studies, and their rows of `Targets`, without those that fail."""

    @property
    @abstractmethod
    def truth(self) -> Array:
        """The quantities to estimate, in the population."""

    @abstractmethod
    def ideal_by_likelihood(self) -> Fit:
        """Return the fit to the population from which the Satorra-Saris method takes its noncentrality."""

    def ideal_near(self, n: int) -> tuple[Fit, int] | None:
        """Return a fit to the population and its sample size, or `None` if `n` is too small for the model.

        The fit's covariance, scaled by the ratio of the two sizes, is that of a study of `n`.
        """
        return self.ideal, self.ideal.nobs or 1

    def guide(self) -> Callable[[int, np.random.Generator, int], Array] | None:
        """Return a quick and rough stand-in for `replicate`, from which a search for a size starts; or `None`."""
        return None

    @property
    def allocation(self) -> str:
        return as_ratio(self.shares)

    @property
    def _can_test_a_batch(self) -> bool:
        """Whether the test's options allow many studies to be tested at once."""
        options = self.options
        return not (options.simulates_null or options.type_b == "conditional" or options.method == "simulated-weights")

    def _targets_in(self, model: Model, estimated_by_default: Sequence[str], options: Options | None = None) -> Targets:
        """Return the hypothesis and the quantities of this analysis, read with the names of `model`."""
        hypothesis: Hypothesis | Extreme | None = None
        if self._stated is not None:
            extreme = None if self._trend else read_extreme(model, self._stated)
            hypothesis = extreme or read_hypothesis(model, self._stated)
        quantities = self._quantities
        if quantities is None:
            quantities = list(estimated_by_default) if hypothesis is None else []
        targets = Targets(model, quantities, hypothesis, options or self.options, self._trend)
        if not targets.width:
            raise DataError(
                "This analysis has no rate to report: "
                "a range together with an equality has no test that can support it."
            )
        return targets

    def replicate(self, n: int, rng: np.random.Generator, size: int) -> Array:
        """Return a row of `Targets` for each of `size` studies. One that fails is a row of NaN."""
        if not self.workload(n).is_one_by_one:
            return self._collected(self._in_batches(n, rng, size), size)
        # Separate streams, so that every such analysis sees the same data sets.
        return np.array([self._of_whole_study(self._draw(n, rng=stream), stream) for stream in rng.spawn(size)])

    def _collected(self, batches: Iterator[tuple[Array, Array]], size: int) -> Array:
        """Return the batches' rows at their positions, with a row of NaN for each study that failed."""
        results = np.full((size, self.targets.width), np.nan)
        for positions, rows in batches:
            results[positions] = rows
        results[np.isnan(results).any(axis=1)] = np.nan
        return results

    def _of_whole_study(self, data: pd.DataFrame, rng: np.random.Generator) -> Array:
        """Return the row of `Targets` of one data set, by the functions that its researcher would call."""
        try:
            with quietly():
                fit = self._fitted(data)
                row = np.array([*self._estimated(fit), *self._decided(fit, rng)], dtype=float)
        except OrderstatError:
            return np.full(self.targets.width, np.nan)
        return np.full_like(row, np.nan) if np.isnan(row).any() else row

    def _estimated(self, fit: Fit) -> Array:
        """Return the quantities' estimates in one fit, then their errors, then their critical values."""
        if not self.targets.quantities:
            return np.zeros(0)
        rows = read_expressions(fit._model, self.targets.quantities)
        return np.asarray(wald_columns(fit._model.estimates, rows, self.options.alpha)[0])

    def _decided(self, fit: Fit, rng: np.random.Generator) -> list[float]:
        """Return whether each test rejects in one fit, or NaN for one that it lacks."""
        if self._stated is None:
            return []
        alpha = self.options.alpha
        tests: dict[str, Any] = {}
        if self._trend is not None:
            tests["trend"] = fit.trend(self._stated, level=1 - alpha, **self._trend._asdict())
        if joint_tests := [part for part in self.targets.parts if part != "trend"]:
            result = fit.test(self._stated, **self._test, rng=rng, progress=False)
            tests |= {part: getattr(result, part) for part in joint_tests}
        return [np.nan if tests[part] is None else tests[part].pvalue <= alpha for part in self.targets.parts]


@dataclass(frozen=True, kw_only=True)
class Run:
    """How each point of a power curve is computed."""

    alpha: float
    method: str
    draws: int | None
    seed: int
    n_jobs: int | None
    progress: bool | None
    test: str | None
    options: dict[str, Any]
    """The options of the fit and of the test."""
