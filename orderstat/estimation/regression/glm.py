"""Generalized linear models with canonical links, and their sandwiches, for one data set or a batch of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._arrays import Array, as_divisor, dots, gram, lower_inverse, lower_root
from ...errors import ConvergenceError
from ...solvers.newton import NOT_CONVERGED, maximise
from ..covariance.clusters import Clusters
from ..covariance.sandwich import inflation
from ..options import ROBUST
from ..responses.base import LARGEST_EXPONENT
from .design import DataSets, over_blocks, score_over_blocks
from .likelihood import STILL_MOVING

_LARGEST_LOGIT = 700
"""The cap on a logit, whose exponential would overflow from about 710 on."""


def response(family: str, predictor: Array) -> tuple[Array, Array]:
    """Return the inverse link and its derivative, which for a canonical link is also the variance function."""
    if family == "gaussian":
        return predictor, np.broadcast_to(1.0, predictor.shape)
    growth = _exp(predictor)
    if family == "poisson":
        return growth, growth.copy()
    failure = 1 + growth
    np.divide(1, failure, out=failure)
    success = np.multiply(growth, failure, out=growth)
    return success, np.multiply(success, failure, out=failure)


def cumulant_and_mean(family: str, predictor: Array) -> tuple[Array, Array]:
    """Return the cumulant function `b` of the log-likelihood `y eta - b(eta)`, and its derivative, the mean."""
    growth = _exp(predictor, LARGEST_EXPONENT if family == "poisson" else _LARGEST_LOGIT)
    if family == "poisson":
        return growth, growth.copy()
    total = 1 + growth
    growth /= total
    cumulant = np.log(total, out=total)
    if cumulant.max(initial=0) < _LARGEST_LOGIT:
        return cumulant, growth
    return np.maximum(cumulant, predictor), growth


def _exp(predictor: Array, most: float = LARGEST_EXPONENT) -> Array:
    """Return the exponential of the predictor, which is capped at `most` against overflow.

    Looking for a large value takes a fraction of the time of capping all.
    """
    return np.asarray(np.exp(predictor if predictor.max(initial=0) <= most else np.minimum(predictor, most)))


@dataclass(frozen=True, eq=False)
class GlmLikelihood:
    """The log-likelihood `sum of w (y eta - b(eta) + c(y)) / dispersion`, by each block's coefficients."""

    family: str
    data: DataSets
    dispersion: Array

    @cached_property
    def _sufficient(self) -> Array:
        """The sufficient statistic `X'Wy` of each block."""
        return self.data.x.totals(self.data.x.weighted(self.data.sums))

    @cached_property
    def _constant(self) -> float:
        """The part of the log-likelihood that has no coefficient: `y offset`, and Poisson's `-log y!`.

        Only information criteria need it, so only a single data set gets it.
        """
        x, y, counts = self.data.x, self.data.sums, self.data.counts
        if len(y) > 1:
            return 0.0
        by_row = y * (0 if x.offset is None else x.offset)
        if self.family == "poisson":
            by_row = by_row - counts * special.gammaln(y / as_divisor(counts) + 1)
        return float(x.sums(x.weighted(by_row))[0] @ x.used)

    def evaluate(self, coefficients: Array, which: Array) -> tuple[Array, Array]:
        """Return the log-likelihoods of the data sets `which`, and each block's score `X'W (y - mean)`."""
        value, score, _ = self.derivatives(coefficients, which, second=False)
        return value, score

    def information(self, coefficients: Array, which: Array) -> Array:
        """Return each block's Fisher information `X'W diag(variance) X`."""
        return self.derivatives(coefficients, which, second=True)[2]

    def derivatives(self, coefficients: Array, which: Array, *, second: bool) -> tuple[Array, Array, Array]:
        """Return the log-likelihoods, each block's score, and with `second` each block's information."""
        x = self.data.x
        scale = x.used / self.dispersion[which, None]
        counts = x.weighted(self.data.counts[which])
        cumulant, mean = cumulant_and_mean(self.family, x.predictor(coefficients))
        cumulant *= counts
        expected = np.multiply(counts, mean, out=counts)
        sufficient = self._sufficient[which]
        value = dots(sufficient, coefficients) @ x.used - cumulant @ x.is_used_row
        score = (sufficient - x.totals(expected)) * scale[..., None]
        if second and self.family == "binomial":
            expected *= np.subtract(1, mean, out=mean)
        information = x.products(expected, x.terms, x.terms) * scale[..., None, None] if second else np.zeros(0)
        return (value + self._constant) / self.dispersion[which], score, information


def fit_observed(family: str, data: DataSets, start: Array) -> tuple["Glm", Array]:
    """Return the verified fit to one data set; and for each row, whether its predictor diverges (separation)."""
    fit, converged, diverges = _fit(family, data, start, 100)
    if not converged[0]:
        raise ConvergenceError(NOT_CONVERGED)
    return fit, diverges[0]


def fit_drawn(family: str, data: DataSets, start: Array) -> tuple["Glm", Array]:
    """Return the fits to those data sets that have verified, finite estimates; and which those are."""
    fit, converged, diverges = _fit(family, data, start, 25)
    is_usable = converged & ~diverges.any(axis=1)
    return fit.select(is_usable), is_usable


def _fit(family: str, data: DataSets, start: Array, iterations: int) -> tuple["Glm", Array, Array]:
    """Return the fits by Newton's method, whether each converged, and which of its rows' predictors diverge."""
    x = data.x
    likelihood = GlmLikelihood(family, data, np.ones(len(data)))

    def local(beta: Array, which: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihoods, their gradients, and factors of the inverse information."""
        value, score, by_block = likelihood.derivatives(x.by_block(beta), which, second=True)
        information = over_blocks(x.coding, by_block)
        try:
            factor: Array = np.linalg.cholesky(information)
        except np.linalg.LinAlgError:  # a separated data set must not stop the others
            factor = np.linalg.cholesky(information + np.eye(len(start)) * (1e-10 * information + 1e-100))
        return value, score_over_blocks(x.coding, score), lower_inverse(factor).mT

    optimum = maximise(local, np.tile(start, (len(data), 1)), iterations, 1e-8)
    diverges = ~(np.abs(x.times(x.by_block(optimum.step))) < STILL_MOVING)
    return Glm(family, data, optimum.theta, optimum.root), optimum.converged, diverges & (data.counts > 0)


@dataclass(frozen=True, eq=False)
class Glm:
    """The fits to a batch of data sets. Least squares is the family "gaussian"."""

    family: str
    data: DataSets
    beta: Array
    bread: Array
    """A factor of the inverse information."""

    def select(self, chosen: Array) -> "Glm":
        return Glm(self.family, self.data.select(chosen), self.beta[chosen], self.bread[chosen])

    @cached_property
    def _response(self) -> tuple[Array, Array]:
        """Each row's fitted mean, and the variance function there."""
        return response(self.family, self.data.x.predictor(self.data.x.by_block(self.beta)))

    @cached_property
    def residuals(self) -> tuple[Array, Array]:
        """The sums of each row's residuals over its copies, and those of their squares."""
        return self.data.residuals(self._response[0])

    @cached_property
    def leverage(self) -> Array:
        """The hat values `w v x' (X'WVX)^-1 x`, for the variances `v`."""
        leverage = self.data.x.weighted(self.data.x.quadratic(gram(self.bread)))
        if self.family != "gaussian":
            leverage *= self._response[1]
        return np.multiply(leverage, self.data.counts > 0, out=leverage)

    @cached_property
    def nobs(self) -> int:
        """The number of rows that enter the first fit."""
        return round(float(self.data.x.sums(self.data.counts[:1])[0] @ self.data.x.used))

    @property
    def df(self) -> int:
        return int(self.nobs - self.beta.shape[1])

    def pearson(self) -> Array:
        """Return Pearson's chi-square, the sum of `e^2 / v`."""
        return np.asarray(self.data.x.sums(self.residuals[1] / self._response[1]) @ self.data.x.used)

    def sandwich(self, variance: str, others: Array) -> tuple[Array, Array]:
        """Return a joint covariance factor of the coefficients and the weighted sums of `others`, for independent rows.

        A row's terms in the stacked estimating equations are `w e x`, and `w` times its other columns. Each block's
        cross-products of those are its meat, and give it columns of its own. The two results are
        `(data sets, blocks, coefficients or others, columns)`. A variance that is no sandwich leaves the first 0.
        """
        x = self.data.x
        inflated = inflation(variance, self.leverage, self.nobs, self.beta.shape[1]) if variance in ROBUST else 0.0
        factor = x.weighted(np.asarray(inflated))
        sums, squares = self.residuals
        mixed = x.products(sums * x.weighted(factor), x.terms, others)
        meat = np.block(
            [
                [x.products(np.square(factor) * squares, x.terms, x.terms), mixed],
                [mixed.mT, x.products(x.weighted(x.weighted(self.data.counts)), others, others)],
            ]
        )
        of_scores, of_others = np.split(lower_root(meat), [x.terms.shape[2]], axis=2)
        return gram(self.bread)[:, None] @ x.coding.mT @ of_scores, of_others

    def clusters(self, variance: str, cluster: Array) -> Clusters:
        """Return what a cluster sandwich needs of the first fit, from its Pearson residuals."""
        x = self.data.x
        residuals = x.is_used_row * self.residuals[0][0] / np.sqrt(as_divisor(self._response[1][0]))
        return Clusters.of(self._whitened, residuals, x.weights, cluster, variance, rows_used=self.nobs)

    def _whitened(self, rows: Array) -> Array:
        """Return these rows of `V^(1/2) X`, in coordinates in which the information is the identity."""
        x = self.data.x
        terms = x.terms[0, rows] * np.sqrt(self._response[1][0, rows, None])
        return np.asarray(np.einsum("rt,rtp->rp", terms, (x.coding @ self.bread[0])[x.block_of_row[rows]]))

    def basis(self, rows: Array) -> Array:
        """Return these rows of `(W V)^(1/2) X`, in coordinates in which its columns are orthonormal."""
        weights = self.data.x.weights
        return self._whitened(rows) * (1 if weights is None else np.sqrt(weights[rows, None]))
