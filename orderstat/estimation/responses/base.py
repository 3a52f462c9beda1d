"""What a response family declares and computes.

An object of a family holds the outcomes of one or more data sets, as `(data sets, rows)`. Beside the linear predictor,
its distribution may have ancillary parameters, `(data sets, count)`: a dispersion, or an ordinal outcome's thresholds.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from ..._arrays import Array, as_divisor
from ..._options import listing
from ...errors import DataError
from ...language.levels import quoted_term
from ..covariance.sandwich import weighted_products
from ..options import ROBUST

LARGEST_EXPONENT = 300
"""The cap on an exponent, at which even the square of the exponential is far from overflow."""
_STIRLING_FROM = 30
"""The argument from which three terms of Stirling's series are as exact as the direct difference."""


class OutcomeColumn(NamedTuple):
    """One argument of a formula's left side."""

    name: str
    values: Array


class Rows(NamedTuple):
    """Each row's log-likelihood, its derivative by the predictor, and minus its second derivative."""

    loglik: Array
    score: Array
    curvature: Array


class Derivatives(NamedTuple):
    """For each data set: the log-likelihood and its gradient; and on request the observed information."""

    value: Array
    gradient: Array
    information: Array


@dataclass(frozen=True, eq=False)
class Response:
    """The outcomes of one or more data sets, with their family and its link."""

    y: Array
    link: str

    name: ClassVar[str]
    title: ClassVar[str]
    outcomes: ClassVar[str] = ""
    """What null simulation draws, in words."""
    links: ClassVar[tuple[str, ...]]
    """The links that the family takes, of which the first is the default."""
    ratio_under_log: ClassVar[str] = ""
    """The quantity whose ratios the log link gives, such as "rate"."""
    variances: ClassVar[tuple[str, ...]] = ("pooled", *ROBUST)
    effects_link: ClassVar[str | None] = None
    """The link under which the defaults are those of `fit_effects`.

    Those are the score test, and HC3 or CR2 for weights or clusters. Under any other link they are Wald's test, and HC1
    on the residual degrees of freedom.
    """
    has_intercept: ClassVar[bool] = True
    """Whether the model has an intercept. Thresholds and a baseline hazard take its place."""
    has_dispersion: ClassVar[bool] = False
    """Whether the one ancillary parameter is a dispersion, which is maximised out and gives degrees of freedom."""
    has_independent_rows: ClassVar[bool] = True
    """Whether the likelihood is a sum over the rows, as random terms, sampling weights and frequencies need."""
    can_separate: ClassVar[bool] = True
    has_common_spread: ClassVar[bool] = True
    """Whether the family has a spread that the mean does not fix, and takes that to be the same in all groups."""

    @classmethod
    def of(cls, columns: Sequence[OutcomeColumn], link: str, strata: Array | None = None) -> Self:
        """Return the observed outcome, after the family's checks of it."""
        require_variation(columns[0])
        return cls(columns[0].values[None], link)

    @property
    def trials(self) -> Array:
        """How many observations each row stands for."""
        return np.ones(self.y.shape[1])

    @property
    def fixed_variance(self) -> str | None:
        """The family in words, if the mean fixes its variance and yet its rows could vary more than that."""
        return None

    @property
    def events(self) -> Array | None:
        """How many events each observed row has, if the outcome is one of events."""
        return None

    def limiting_count(self, frequencies: Array) -> tuple[float, str] | None:
        """Return the count that limits the data's information, if that is not the rows; and what it counts."""
        return None if self.events is None else (float(frequencies @ self.events), "events")


@dataclass(frozen=True, eq=False)
class Normal(Response):
    """The normal family. Least squares and REML fit it, so it needs no likelihood here."""

    name = "gaussian"
    title = "Linear regression"
    links = ("identity",)


@dataclass(frozen=True, eq=False)
class Fittable(Response, ABC):
    """A family that Newton's method fits. `x` is the design, and `weights` say how much each row counts."""

    @abstractmethod
    def derivatives(self, x: Array, predictor: Array, ancillary: Array, weights: Array, *, second: bool) -> Derivatives:
        """Return the log-likelihood and its derivatives by the coefficients and any thresholds."""

    @abstractmethod
    def row_scores(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> Array:
        """Return each row's unweighted part in the gradient, as `(data sets, rows, parameters)`."""

    @abstractmethod
    def working(self, predictor: Array, ancillary: Array) -> tuple[Array, Array]:
        """Return each row's score by its predictor, and that score's variance, which is the row's working weight."""

    @abstractmethod
    def draw(self, predictor: Array, ancillary: Array, size: int, rng: np.random.Generator) -> Self:
        """Draw new outcomes for `size` data sets, from the predictor and ancillary parameters of the observed one."""

    def information(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> Array:
        """Return the information from which standard errors and score tests come; by default, the observed one."""
        return self.derivatives(x, predictor, ancillary, weights, second=True).information

    def start(self, offset: Array, weights: Array) -> tuple[float, Array]:
        """Return a constant predictor from which to search, and the thresholds that go with it."""
        return 0.0, np.zeros((len(self.y), 0))

    def dispersion(self, predictor: Array, weights: Array) -> Array:
        """Return the ancillary parameter that maximises the likelihood at this predictor, if it is a dispersion."""
        raise NotImplementedError

    def plain_dispersion(self, ancillary: Array) -> float:
        """Return what multiplies the squared mean in the variance, for a family with a dispersion."""
        raise NotImplementedError

    def variance_factor(self, pearson: Array, nobs: float, df: float) -> Array:
        """Return the factor on the inverse information that allows for an estimated dispersion."""
        return np.ones_like(pearson)

    def normal_residuals(self, predictor: Array, ancillary: Array) -> Array:
        """Return residuals that are as near to standard normal as the family allows; by default, Pearson's."""
        scores, variances = self.working(predictor, ancillary)
        return np.asarray(scores / np.sqrt(as_divisor(variances)))

    def is_exact(self, ancillary: Array) -> bool:
        """Return whether this dispersion says that the terms predict the outcome exactly."""
        return False

    def special_case(self) -> "Fittable | None":
        """Return a simpler family within this one, at which its likelihood can have a second maximum; or `None`."""
        return None

    def out_of_range(self) -> str | None:
        """Return why a search fails under a link that can leave the range of the mean; `None` under any other."""
        return None

    def ancillary_names(self) -> list[str]:
        """Return the names of the thresholds, if the family has any."""
        return []

    def notes(self, ancillary: Array, variance_factor: float = 1.0) -> list[str]:
        """Return what a report says about the observed data's ancillary parameters."""
        return []

    def select(self, which: Array) -> Self:
        """Return the data sets that have these indices."""
        return self if len(self.y) == 1 == len(which) else replace(self, y=self.y[which])


@dataclass(frozen=True, eq=False)
class RowWise(Fittable, ABC):
    """A family whose rows are independent. By default it is a generalized linear model."""

    @abstractmethod
    def rows(self, predictor: Array, ancillary: Array) -> Rows:
        """Return each row's log-likelihood and its derivatives. The first is NaN where there is no valid mean."""

    def derivatives(self, x: Array, predictor: Array, ancillary: Array, weights: Array, *, second: bool) -> Derivatives:
        rows = self.rows(predictor, ancillary)
        information = cross_products(x, weights * rows.curvature) if second else np.zeros(0)
        return Derivatives(rows.loglik @ weights, (weights * rows.score) @ x, information)

    def information(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> Array:
        """Return the expected information, as in R's glm."""
        return cross_products(x, weights * self.working(predictor, ancillary)[1])

    def row_scores(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> Array:
        return np.asarray(self.rows(predictor, ancillary).score[..., None] * x)

    def mixed_start(self, ancillary: Array) -> Array:
        """Return the ancillary parameters at which a mixed model's search starts, from those of the fixed fit."""
        return ancillary

    def ancillary_sizes(self, ancillary: Array) -> Array:
        """Return for each ancillary parameter the size of a change that matters to a single row."""
        return np.ones(ancillary.shape[1])


def cross_products(x: Array, weights: Array) -> Array:
    """Return `X' diag(w) X` for each data set's weights."""
    return weighted_products(weights, x[None], x[None])


def bounded_exp(predictor: Array) -> Array:
    """Return the exponential, kept so far from overflow and from 0 that its square is too."""
    return np.asarray(np.exp(np.clip(predictor, -LARGEST_EXPONENT, LARGEST_EXPONENT)))


def stirling_remainder(z: Array) -> Array:
    """Return `log Gamma(z) - (z - 1/2) log z + z - log(2 pi) / 2`, for large `z` from Stirling's series."""
    small = np.minimum(z, _STIRLING_FROM)
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - np.log(2 * np.pi) / 2
    inverse = 1 / z
    return np.where(z < _STIRLING_FROM, direct, inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260)))


def require(holds: Array, values: Array, rule: str) -> None:
    """Refuse the data unless the `rule` holds in every row, and name the first value that breaks it."""
    if not holds.all():
        raise DataError(f"{rule}, but there is the value {values[~holds][0]:g}. Correct or remove such rows.")


def require_variation(column: OutcomeColumn) -> None:
    if not np.ptp(column.values):
        raise DataError(f"The outcome {column.name!r} is the same in all rows used. Check the column.")


def require_binary(column: OutcomeColumn, who: str, fix_for_many: str) -> None:
    """Refuse a column that is not coded 0 and 1. `fix_for_many` is the advice if it has over two values."""
    name, values = column
    if ((values == 0) | (values == 1)).all():
        return
    levels = np.unique(values)
    codes = listing(f"{value:g}" for value in levels)
    if len(levels) <= 2:
        term = quoted_term(name)
        raise DataError(
            f"{who} needs 1 for an event and 0 otherwise, but {name!r} is coded {codes}. "
            f"Say which is the event, by writing {term} == {levels[-1]:g} or {term} == {levels[0]:g} in the formula."
        )
    raise DataError(f"{who} needs {name!r} to be 0 or 1, but it has the values {codes}. {fix_for_many}.")
