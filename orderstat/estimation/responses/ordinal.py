"""Ordered categories: the chance of at most category `k` is `F(threshold_k - predictor)`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._arrays import Array
from ..._options import listing
from ...errors import DataError
from ...language.levels import quoted_term
from .base import LARGEST_EXPONENT, Derivatives, OutcomeColumn, Rows, RowWise, cross_products, require_variation

MOST_CATEGORIES = 50
"""The most categories of an ordinal outcome. Each costs a threshold, and a pass over the rows for their weights."""
_END = 1e4
"""The stand-in for the infinite thresholds below the first category and above the last."""


class _Interval(NamedTuple):
    """The log of the chance between two thresholds, and its derivatives by them."""

    loglik: Array
    by_lower: Array
    by_upper: Array
    lower_curvature: Array
    upper_curvature: Array

    @property
    def mixed_curvature(self) -> Array:
        return np.asarray(self.by_lower * self.by_upper)

    @property
    def rows(self) -> Rows:
        """The log-likelihood and its derivatives by the predictor, which moves both thresholds the other way."""
        curvature = self.lower_curvature + self.upper_curvature + 2 * self.mixed_curvature
        return Rows(self.loglik, -self.by_lower - self.by_upper, curvature)


def _logistic(z: Array) -> tuple[Array, Array, Array]:
    """Return the logarithms of the logistic distribution function and density, and the slope of the second."""
    tail = np.exp(-np.minimum(np.abs(z), LARGEST_EXPONENT))
    log_larger = -np.log1p(tail)
    return log_larger + np.minimum(z, 0), 2 * log_larger - np.abs(z), np.copysign((1 - tail) / (1 + tail), -z)


def _normal(z: Array) -> tuple[Array, Array, Array]:
    """Return the logarithms of the normal distribution function and density, and the slope of the second."""
    return special.log_ndtr(z), -(z**2 + np.log(2 * np.pi)) / 2, -z


_LINKS = {"logit": (_logistic, special.logit), "probit": (_normal, special.ndtri)}


@dataclass(frozen=True, eq=False)
class Ordinal(RowWise):
    """The cumulative link model, whose ancillary parameters are the thresholds.

    `y` numbers the categories that occur in each data set from 0.

    A drawn data set may lack a category. Its last threshold is then spare, with log-likelihood `-threshold^2 / 2`.
    """

    n_thresholds: int

    name = "ordinal"
    title = "Ordinal regression"
    outcomes = "categories"
    links = tuple(_LINKS)
    has_intercept = False

    @classmethod
    def of(cls, columns: Sequence[OutcomeColumn], link: str, strata: Array | None = None) -> Self:
        """Return the observed outcome, with its categories numbered from 0, and refuse too many of them."""
        name, values = columns[0]
        require_variation(columns[0])
        categories, codes = np.unique(values, return_inverse=True)
        if len(categories) > MOST_CATEGORIES:
            raise DataError(
                f"{name!r} has {len(categories):,} values, and an ordinal outcome may have {MOST_CATEGORIES}. Merge "
                f"some, or use a linear regression of rank({quoted_term(name)})."
            )
        return cls(codes[None], link, len(categories) - 1)

    def limiting_count(self, frequencies: Array) -> tuple[float, str]:
        return frequencies.sum() - np.bincount(self.y[0], frequencies).max(), "rows outside the most common category"

    @cached_property
    def _is_spare(self) -> Array:
        """For each data set and threshold, whether it lies above the data set's highest category."""
        return np.asarray(np.arange(self.n_thresholds) >= self.y.max(axis=1, keepdims=True))

    def _by_category(self, values: Array) -> Array:
        """Return the sums of each data set's values, as `(data sets, categories)`."""
        count = self.n_thresholds + 1
        places = self.y + count * np.arange(len(self.y))[:, None]
        return np.bincount(places.ravel(), values.ravel(), count * len(self.y)).reshape(-1, count)

    def _by_threshold(self, as_lower: Array, as_upper: Array) -> Array:
        """Return each threshold's sum over the rows that it bounds from below and from above."""
        return np.asarray((self._by_category(as_lower)[:, 1:] + self._by_category(as_upper)[:, :-1]) * ~self._is_spare)

    def _interval(self, categories: Array, predictor: Array, ancillary: Array) -> _Interval:
        """Return the log of each row's chance of its entry in `categories`, with the derivatives by its thresholds."""
        ends = np.full((len(ancillary), 1), _END)
        thresholds = np.hstack([-ends, np.where(self._is_spare, _END, ancillary), ends])
        lower, upper = (np.take_along_axis(thresholds, categories + side, axis=1) - predictor for side in (0, 1))
        # The distribution is symmetric, so mirror an interval into the lower tail, where its chance keeps its digits.
        sign = np.where(lower + upper > 0, -1.0, 1.0)
        distribution = _LINKS[self.link][0]
        log_lower, density_lower, slope_lower = distribution(sign * lower)
        log_upper, density_upper, slope_upper = distribution(sign * upper)
        share = -np.expm1(np.clip(sign * (log_lower - log_upper), -LARGEST_EXPONENT, 0))
        loglik = np.maximum(log_lower, log_upper) + np.log(np.where(share > 0, share, np.nan))
        by_lower, by_upper = -np.exp(density_lower - loglik), np.exp(density_upper - loglik)
        return _Interval(
            loglik,
            by_lower,
            by_upper,
            by_lower * (by_lower - sign * slope_lower),
            by_upper * (by_upper - sign * slope_upper),
        )

    def rows(self, predictor: Array, ancillary: Array) -> Rows:
        return self._interval(self.y, predictor, ancillary).rows

    def derivatives(self, x: Array, predictor: Array, ancillary: Array, weights: Array, *, second: bool) -> Derivatives:
        """Return the cumulative link model's log-likelihood, and its derivatives by coefficients and thresholds."""
        interval = self._interval(self.y, predictor, ancillary)
        rows = interval.rows
        spare = ancillary * self._is_spare
        value = rows.loglik @ weights - (spare**2).sum(axis=1) / 2
        of_thresholds = self._by_threshold(weights * interval.by_lower, weights * interval.by_upper) - spare
        gradient = np.hstack([(weights * rows.score) @ x, of_thresholds])
        return Derivatives(value, gradient, self._information(x, interval, weights) if second else np.zeros(0))

    def _information(self, x: Array, interval: _Interval, weights: Array) -> Array:
        """Return the observed information about the coefficients and the thresholds, from the rows' intervals."""
        lower, upper = weights * interval.lower_curvature, weights * interval.upper_curvature
        mixed = weights * interval.mixed_curvature
        crossed = -np.stack(
            [self._by_threshold((lower + mixed) * term, (upper + mixed) * term) for term in x.T], axis=1
        )
        identity = np.eye(self.n_thresholds)
        between = self._by_category(mixed)[:, 1:, None] * np.eye(self.n_thresholds, k=1)
        of_thresholds = (self._by_threshold(lower, upper) + self._is_spare)[..., None] * identity + between + between.mT
        return np.block([[cross_products(x, lower + upper + 2 * mixed), crossed], [crossed.mT, of_thresholds]])

    def information(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> Array:
        """Return the observed information, as in R's polr and clm."""
        return self.derivatives(x, predictor, ancillary, weights, second=True).information

    def row_scores(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> Array:
        """Return each row's scores for the coefficients, and for the thresholds, of which two at most bound it."""
        interval = self._interval(self.y, predictor, ancillary)
        above = self.y[..., None] - np.arange(self.n_thresholds)
        of_thresholds = interval.by_lower[..., None] * (above == 1) + interval.by_upper[..., None] * (above == 0)
        return np.concatenate([interval.rows.score[..., None] * x, of_thresholds], axis=2)

    def working(self, predictor: Array, ancillary: Array) -> tuple[Array, Array]:
        """Return each row's score, and its Fisher information: the squared score's mean over the categories."""
        variance = np.zeros_like(predictor)
        for category in range(self.n_thresholds + 1):
            rows = self._interval(np.full_like(self.y, category), predictor, ancillary).rows
            variance += np.nan_to_num(np.exp(rows.loglik) * rows.score**2)
        return self.rows(predictor, ancillary).score, variance

    def start(self, offset: Array, weights: Array) -> tuple[float, Array]:
        below = self._by_category(np.broadcast_to(weights, self.y.shape)).cumsum(axis=1)[:, :-1] / weights.sum()
        return 0.0, np.where(self._is_spare, 0, _LINKS[self.link][1](below) + offset.mean())

    def ancillary_names(self) -> list[str]:
        return [f"threshold {index}/{index + 1}" for index in range(1, self.n_thresholds + 1)]

    def notes(self, ancillary: Array, variance_factor: float = 1.0) -> list[str]:
        thresholds = listing(f"{threshold:.3f}" for threshold in ancillary[0])
        return [
            "Positive coefficients mean higher categories. With all terms at their means, the thresholds are "
            f"{thresholds}."
        ]

    def draw(self, predictor: Array, ancillary: Array, size: int, rng: np.random.Generator) -> Self:
        latent = predictor + _LINKS[self.link][1](rng.random((size, predictor.shape[1])))
        return replace(self, y=np.searchsorted(ancillary[0], latent)).renumbered()

    def renumbered(self) -> Self:
        """Return these outcomes, numbered from 0 by the categories that occur in each data set."""
        occurs = self._by_category(np.ones(self.y.shape)) > 0
        return replace(self, y=np.take_along_axis(occurs.cumsum(axis=1) - 1, self.y, axis=1))
