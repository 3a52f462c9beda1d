"""Poisson and negative binomial counts, under the log link.

Each log-likelihood is written as that of a perfect fit less half the deviance, which keeps its digits in large counts.
"""

from abc import ABC
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from ..._arrays import Array, as_divisor, dots
from ...solvers.newton import maximise
from ..options import ROBUST
from .base import (
    LARGEST_EXPONENT,
    Fittable,
    OutcomeColumn,
    Rows,
    RowWise,
    bounded_exp,
    cross_products,
    require,
    stirling_remainder,
)

_AS_POISSON = 1e-6
"""The share by which the variance must exceed the mean, or else the counts are taken to be Poisson's."""
_GRID = np.linspace(0, 1, 7)[:, None, None]
"""The exponents that space the ancillary parameter geometrically, from 10 down to a tenth of its natural size."""


@dataclass(frozen=True, eq=False)
class _Counts(RowWise, ABC):
    links = ("log",)
    ratio_under_log = "rate"

    @classmethod
    def of(cls, columns: Sequence[OutcomeColumn], link: str, strata: Array | None = None) -> Self:
        name, counts = columns[0]
        require((counts >= 0) & (counts % 1 == 0), counts, f"family={cls.name!r} needs {name!r} to be a count")
        return super().of(columns, link)

    @property
    def events(self) -> Array:
        return np.asarray(self.y[0])

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """The counts that occur, and each row's place among them. Gamma functions are computed for those alone."""
        if (largest := int(self.y.max())) < self.y.size:
            return np.arange(largest + 1.0), self.y.astype(np.intp)
        values, places = np.unique(self.y, return_inverse=True)
        return values, places.reshape(self.y.shape)

    @cached_property
    def _perfect_poisson(self) -> Array:
        """Poisson's log-likelihood of each row at a mean equal to its count."""
        values, places = self._distinct
        return np.asarray((special.xlogy(values, values) - values - special.gammaln(values + 1))[places])

    def start(self, offset: Array, weights: Array) -> tuple[float, Array]:
        rate = (self.y[0] @ weights + 0.5) / (bounded_exp(offset) @ weights)
        return float(np.log(rate)), np.zeros((len(self.y), 0))


@dataclass(frozen=True, eq=False)
class Poisson(_Counts):
    name = "poisson"
    title = "Poisson regression"
    outcomes = "Poisson counts"
    variances = ("pooled", "quasi", *ROBUST)
    effects_link = "log"
    has_common_spread = False

    @property
    def fixed_variance(self) -> str:
        return "a Poisson"

    @cached_property
    def _log_counts(self) -> Array:
        return np.asarray(np.log(as_divisor(self.y)))

    def rows(self, predictor: Array, ancillary: Array) -> Rows:
        """Return Poisson's log-likelihood, with the score `y - mean` and the curvature `mean`."""
        mean = bounded_exp(predictor)
        residuals = self.y - mean
        loglik = self._perfect_poisson + self.y * (predictor - self._log_counts) + residuals
        return Rows(np.where(predictor < LARGEST_EXPONENT, loglik, np.nan), residuals, mean)

    def working(self, predictor: Array, ancillary: Array) -> tuple[Array, Array]:
        mean = bounded_exp(predictor)
        return self.y - mean, mean

    def draw(self, predictor: Array, ancillary: Array, size: int, rng: np.random.Generator) -> Self:
        return replace(self, y=rng.poisson(np.repeat(bounded_exp(predictor), size, axis=0)).astype(float))


@dataclass(frozen=True, eq=False)
class NegativeBinomial(_Counts):
    """The negative binomial family, whose variance is `mean + alpha * mean^2`.

    The ancillary parameter is the square root of `alpha`, so that Poisson's model at 0 is an ordinary maximum.
    """

    name = "negative-binomial"
    title = "Negative binomial regression"
    outcomes = "negative binomial counts"
    has_dispersion = True

    def _loglik(self, mean: Array, ancillary: Array) -> Array:
        """Return each row's log-likelihood. `ancillary` may have a leading axis of several values to try."""
        alpha = np.maximum(ancillary**2, 1e-100)
        values, places = self._distinct
        remainders = stirling_remainder(np.append(0, values) + 1 / alpha)
        gain = remainders[..., 1:] - remainders[..., :1] - np.log1p(alpha * values) / 2
        perfect = self._perfect_poisson + gain[..., np.arange(len(places))[:, None], places]
        residuals = self.y - mean
        relative = np.where(self.y > 0, residuals / mean, 0)
        of_count = self.y * np.log1p(np.maximum(relative / (1 + alpha * self.y), 1e-16 - 1))
        of_shape = np.log1p(np.maximum(residuals / (1 / alpha + mean), 1e-16 - 1)) / alpha
        return np.asarray(perfect - of_count + of_shape)

    def rows(self, predictor: Array, ancillary: Array) -> Rows:
        """Return the negative binomial log-likelihood, with the score `(y - mean) / (1 + alpha mean)`."""
        mean = bounded_exp(predictor)
        excess = 1 + ancillary**2 * mean
        # A mean that dwarfs its count is past the digits of the formula, and is no maximum.
        is_within_digits = mean < 1e14 * (1 + self.y)
        loglik = np.where(is_within_digits, self._loglik(mean, ancillary), np.nan)
        return Rows(loglik, (self.y - mean) / excess, mean / excess * (1 + ancillary**2 * self.y) / excess)

    def working(self, predictor: Array, ancillary: Array) -> tuple[Array, Array]:
        mean = bounded_exp(predictor)
        excess = 1 + ancillary**2 * mean
        return (self.y - mean) / excess, mean / excess

    @cached_property
    def _natural_size(self) -> Array:
        """The ancillary parameter at which the larger counts vary twice as much as Poisson's."""
        return np.asarray(np.sqrt(self.y.sum(axis=1, keepdims=True) / as_divisor(dots(self.y, self.y))[:, None]))

    def _around(self, mean: Array, ancillary: Array) -> tuple[Array, Array]:
        """Return each row's log-likelihood a step below the ancillary parameter, at it and above; and that step."""
        step = 2e-4 * np.maximum(np.abs(ancillary), 0.3 * self._natural_size)
        return self._loglik(mean, ancillary + np.array([-step, 0 * step, step])), step

    def dispersion(self, predictor: Array, weights: Array) -> Array:
        """Return the maximum-likelihood estimate of `sqrt(alpha)` at this predictor; NaN if none is found.

        The likelihood can have a maximum at 0 and another beside it, so a grid comes before Newton's method.
        """
        mean = bounded_exp(predictor)
        residuals = self.y - mean
        by_moments = np.sqrt(np.abs((residuals**2 - self.y) @ weights) / (mean**2 @ weights))[None, :, None]
        grid = np.concatenate([by_moments, self._natural_size**_GRID * 10 ** (1 - 2 * _GRID)])
        best = np.argmax(self._loglik(mean, grid) @ weights, axis=0)

        def local(ancillary: Array, which: Array) -> tuple[Array, Array, Array]:
            logliks, step = self.select(which)._around(mean[which], ancillary)
            slope, bend = _central_differences((logliks @ weights)[..., None], step)
            return logliks[1] @ weights, slope, 1 / np.sqrt(as_divisor(np.abs(bend)))[..., None]

        optimum = maximise(local, grid[best, np.arange(len(mean))], 40, 1e-7)
        ancillary = np.where(optimum.converged[:, None], np.abs(optimum.theta), np.nan)
        return np.where((ancillary / self._natural_size) ** 2 < _AS_POISSON, 0, ancillary)

    def _through_dispersion(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> tuple[Array, Array]:
        """Return each row's score for the dispersion, and its covariance with the coefficients' scores.

        Both are divided by the square root of the dispersion's information.
        """
        mean = bounded_exp(predictor)
        slope, bend = _central_differences(*self._around(mean, ancillary))
        error = 1 / np.sqrt(as_divisor(-bend @ weights))[:, None]
        crossed = 2 * ancillary * mean * (self.y - mean) / (1 + ancillary**2 * mean) ** 2
        return slope * error, (weights * crossed) @ x * error

    def information(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> Array:
        """Return the observed information about the coefficients, less what estimating the dispersion takes."""
        crossed = self._through_dispersion(x, predictor, ancillary, weights)[1]
        if_known = cross_products(x, weights * self.rows(predictor, ancillary).curvature)
        return np.asarray(if_known - crossed[:, :, None] * crossed[:, None, :])

    def row_scores(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> Array:
        """Return the efficient scores, from which that of the dispersion is partialled out."""
        of_dispersion, crossed = self._through_dispersion(x, predictor, ancillary, weights)
        if_known = super().row_scores(x, predictor, ancillary, weights)
        return np.asarray(if_known - of_dispersion[:, :, None] * crossed[:, None, :])

    def plain_dispersion(self, ancillary: Array) -> float:
        return float(ancillary.item() ** 2)

    def variance_factor(self, pearson: Array, nobs: float, df: float) -> Array:
        """Return `n / (n - p)`, so that the variance's divisor is the residual degrees of freedom."""
        return np.full(len(pearson), nobs / df)

    def normal_residuals(self, predictor: Array, ancillary: Array) -> Array:
        """Return the deviance residuals."""
        mean = bounded_exp(predictor)
        half_deviances = self._loglik(np.maximum(self.y, 1e-100), ancillary) - self._loglik(mean, ancillary)
        return np.asarray(np.sign(self.y - mean) * np.sqrt(2 * np.abs(half_deviances)))

    def mixed_start(self, ancillary: Array) -> Array:
        """Return half the ancillary parameter, since random effects take some of the spread.

        It is kept away from 0, where the gradient is 0 whatever the data.
        """
        return np.asarray(np.maximum(ancillary / 2, 0.3 * self._natural_size))

    def ancillary_sizes(self, ancillary: Array) -> Array:
        return np.asarray(self.mixed_start(ancillary)[0])

    def special_case(self) -> Fittable:
        return Poisson(self.y, self.link)

    def notes(self, ancillary: Array, variance_factor: float = 1.0) -> list[str]:
        if (ancillary / self._natural_size).item() ** 2 < _AS_POISSON:
            return ["The counts vary no more than a Poisson model allows, so this is that model."]
        return [f"The variance is mean + {ancillary.item() ** 2:.4g} * mean^2."]

    def draw(self, predictor: Array, ancillary: Array, size: int, rng: np.random.Generator) -> Self:
        mean = np.repeat(bounded_exp(predictor), size, axis=0)
        alpha = max(ancillary.item() ** 2, 1e-100)
        return replace(self, y=rng.poisson(mean * alpha * rng.gamma(1 / alpha, size=mean.shape)).astype(float))


def _central_differences(values: Array, step: Array) -> tuple[Array, Array]:
    """Return the first and second derivatives, from the values a step below a point, at it and a step above."""
    below, here, above = values
    return (above - below) / (2 * step), (above - 2 * here + below) / step**2
