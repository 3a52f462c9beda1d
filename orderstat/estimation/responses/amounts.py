"""Positive amounts with a gamma distribution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from ..._arrays import Array
from .base import LARGEST_EXPONENT, OutcomeColumn, Rows, RowWise, bounded_exp, require, stirling_remainder

_SERIES_FROM = 1e4
"""The shape from which the series of `log(shape) - digamma(shape)` is exact, and the difference itself is not."""
_EXACT_SHAPE = 1e24
"""The shape beyond which a fit counts as exact, since the coefficient of variation is then below 1e-12."""


@dataclass(frozen=True, eq=False)
class Gamma(RowWise):
    """The gamma family. Its ancillary parameter is the log of the shape, `1 / (coefficient of variation)^2`."""

    name = "gamma"
    title = "Gamma regression"
    outcomes = "gamma outcomes"
    links = ("log", "inverse")
    ratio_under_log = "mean"
    has_dispersion = True
    can_separate = False

    @classmethod
    def of(cls, columns: Sequence[OutcomeColumn], link: str, strata: Array | None = None) -> Self:
        name, amounts = columns[0]
        require(amounts > 0, amounts, f"family='gamma' needs {name!r} to be positive")
        return super().of(columns, link)

    @cached_property
    def _log_amounts(self) -> Array:
        return np.asarray(np.log(self.y))

    def _log_mean(self, predictor: Array) -> tuple[Array, Array]:
        """Return the logarithm of the mean, and its derivative by the predictor."""
        if self.link == "log":
            return predictor, np.ones_like(predictor)
        valid = np.where(predictor > 0, predictor, np.nan)
        return -np.log(valid), -1 / valid

    def _half_deviances(self, log_mean: Array) -> tuple[Array, Array]:
        """Return each row's half deviance `r - 1 - log r`, and `r - 1`, for the ratio `r` of amount to mean."""
        log_ratio = self._log_amounts - log_mean
        relative = np.expm1(np.minimum(log_ratio, LARGEST_EXPONENT))
        return np.where(log_ratio < LARGEST_EXPONENT, relative - log_ratio, np.nan), relative

    def rows(self, predictor: Array, ancillary: Array) -> Rows:
        """Return the gamma log-likelihood, as a perfect fit's less the shape times the half deviance."""
        shape = bounded_exp(ancillary)
        log_mean, slope = self._log_mean(predictor)
        half_deviances, relative = self._half_deviances(log_mean)
        perfect = np.log(shape / (2 * np.pi)) / 2 - stirling_remainder(shape) - self._log_amounts
        curvature = 1 + relative if self.link == "log" else slope**2
        return Rows(perfect - shape * half_deviances, shape * relative * slope, shape * curvature)

    def working(self, predictor: Array, ancillary: Array) -> tuple[Array, Array]:
        return self.rows(predictor, ancillary).score, bounded_exp(ancillary) * self._log_mean(predictor)[1] ** 2

    def start(self, offset: Array, weights: Array) -> tuple[float, Array]:
        """Return the link of the weighted mean amount, allowing for the offset, and no thresholds."""
        if self.link == "log":
            level = np.log(np.average(self.y[0] * bounded_exp(-offset), weights=weights))
        else:
            level = 1 / np.average(self.y[0], weights=weights) - offset.min()
        return float(level), np.zeros((len(self.y), 0))

    def dispersion(self, predictor: Array, weights: Array) -> Array:
        """Return the logarithm of the shape's maximum-likelihood estimate at this predictor.

        The shape solves `log(shape) - digamma(shape) = mean half deviance`, which has one root. The left side is nearly
        linear in one over the shape, so Newton's method on that scale needs few steps.
        """
        target = np.maximum(self._half_deviances(self._log_mean(predictor)[0])[0] @ weights / weights.sum(), 1e-30)
        shape = (3 + np.sqrt(9 + 12 * target)) / (12 * target)  # the root of the first two terms of its series
        for _ in range(5):
            exact = np.minimum(shape, _SERIES_FROM)
            miss = np.log(exact) - special.digamma(exact) - target
            slope = exact - exact**2 * special.zeta(2, exact)  # minus that of `miss` by one over the shape
            shape = np.where(shape < _SERIES_FROM, 1 / (1 / exact + miss / slope), shape)
        return np.asarray(np.log(shape)[:, None])

    def plain_dispersion(self, ancillary: Array) -> float:
        return float(np.exp(-ancillary.item()))

    def variance_factor(self, pearson: Array, nobs: float, df: float) -> Array:
        """Return the factor that puts Pearson's dispersion in place of maximum likelihood's, as in R's glm."""
        return pearson / df

    def normal_residuals(self, predictor: Array, ancillary: Array) -> Array:
        """Return the deviance residuals, divided by the square root of the dispersion."""
        half_deviances, relative = self._half_deviances(self._log_mean(predictor)[0])
        return np.asarray(np.sign(relative) * np.sqrt(2 * bounded_exp(ancillary) * np.abs(half_deviances)))

    def is_exact(self, ancillary: Array) -> bool:
        return bool(ancillary.item() > np.log(_EXACT_SHAPE))

    def notes(self, ancillary: Array, variance_factor: float = 1.0) -> list[str]:
        return [f"The squared coefficient of variation is {variance_factor * np.exp(-ancillary.item()):.4g}."]

    def draw(self, predictor: Array, ancillary: Array, size: int, rng: np.random.Generator) -> Self:
        shape = np.exp(ancillary.item())
        mean = np.repeat(np.exp(self._log_mean(predictor)[0]), size, axis=0)
        return replace(self, y=np.maximum(mean * rng.gamma(shape, size=mean.shape) / shape, 1e-300))
