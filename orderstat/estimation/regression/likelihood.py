"""A regression of any response family: its likelihood, and its verified maximum, for one data set or a batch."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array, apply, as_divisor, correlation, gram, lower_inverse
from ...errors import ConvergenceError
from ...solvers.newton import NOT_CONVERGED, Maximum, maximise
from ..responses.base import Derivatives, Fittable

STILL_MOVING = 0.01
"""The change of a predictor in one Newton step from which it counts as diverging. Under separation the likelihood
settles too, but each further step moves the predictor by far more than this."""
_CLEAR_GAIN = 10
"""The gain in log-likelihood over a family's special case that spares a second search. A higher one would miss fewer
maxima, and give more fits a second search."""
_VAST_VARIANCE = 1e5
"""The variance of a predictor, on the link's scale, beyond which a fit is checked again for separation. A lower one
would check more fits."""


@dataclass(frozen=True, eq=False)
class Regression:
    """A regression's likelihood, whose parameters are the coefficients of `x`, and then any thresholds."""

    response: Fittable
    x: Array
    offset: Array
    weights: Array
    """Each row's frequency times its sampling weight."""
    quasi_dispersion: Array | None = None
    """For each data set, the dispersion that divides a quasi-likelihood."""

    @property
    def rank(self) -> int:
        return int(self.x.shape[1])

    def predictor_and_ancillary(self, theta: Array, response: Fittable) -> tuple[Array, Array]:
        """Return the linear predictor at `theta`, and its thresholds or the dispersion that is best for it."""
        predictor = theta[:, : self.rank] @ self.x.T + self.offset
        ancillary = response.dispersion(predictor, self.weights) if response.has_dispersion else theta[:, self.rank :]
        return predictor, ancillary

    def _derivatives(self, theta: Array, which: Array, *, second: bool) -> Derivatives:
        """Return the log-likelihoods of the data sets `which` and their derivatives, before any quasi-dispersion."""
        response = self.response.select(which)
        with np.errstate(all="ignore"):
            derivatives = response.derivatives(
                self.x, *self.predictor_and_ancillary(theta, response), self.weights, second=second
            )
        # Where no likelihood exists, a search has to turn back.
        is_valid = np.isfinite(derivatives.value)
        gradient = np.where(is_valid[:, None], derivatives.gradient, np.nan)
        return Derivatives(np.where(is_valid, derivatives.value, -np.inf), gradient, derivatives.information)

    def _divisor(self, which: Array) -> Array:
        return np.ones(len(which)) if self.quasi_dispersion is None else self.quasi_dispersion[which]

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """Return the log-likelihoods of the data sets `which`, and their gradients."""
        value, gradient, _ = self._derivatives(theta, which, second=False)
        return value / self._divisor(which), gradient / self._divisor(which)[:, None]

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        """Return the information about the coordinates along the columns of `root`."""
        response = self.response.select(which)
        with np.errstate(all="ignore"):
            information = response.information(self.x, *self.predictor_and_ancillary(theta, response), self.weights)
        return np.asarray(root.mT @ information @ root / self._divisor(which)[:, None, None])

    def local(self, theta: Array, which: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood, its gradient, and a factor of the inverse observed information."""
        value, gradient, information = self._derivatives(theta, which, second=True)
        return value, gradient, inverse_roots(information)

    def start(self) -> Array:
        """Return the parameters that come nearest to the family's constant predictor, for orthogonal columns `x`."""
        level, thresholds = self.response.start(self.offset, self.weights)
        return np.hstack([np.tile(level * self.x.mean(axis=0), (len(thresholds), 1)), thresholds])

    def search(self, start: Array, iterations: int) -> Maximum:
        """Return where Newton's method ends from `start`, for each data set."""
        # Under separation the last step has to stand out from the rounding error of the information.
        tolerance = max(1e-8, 1e-13 * float(self.weights @ self.response.trials))
        return maximise(self.local, start, iterations, tolerance)

    def diverging_rows(self, optimum: Maximum) -> Array:
        """Return for each data set and row whether its predictor grows without end (separation)."""
        if not self.response.can_separate:
            return np.zeros((len(optimum.theta), len(self.x)), dtype=bool)
        diverges = self._moves(optimum.step)
        # One long step can land so far out that the next is lost in rounding. The likelihood is then flat onward.
        has_vast_variance = (optimum.root**2).sum(axis=(1, 2)) > _VAST_VARIANCE
        is_suspect = optimum.converged & ~diverges.any(axis=1) & has_vast_variance
        if len(suspects := np.flatnonzero(is_suspect)):
            variances, axes = np.linalg.eigh(gram(optimum.root[suspects]))
            onward = apply(gram(axes * (variances > _VAST_VARIANCE)[:, None, :]), optimum.theta[suspects])
            further_out = self._derivatives(optimum.theta[suspects] + onward / 2, suspects, second=False).value
            is_flat_onward = further_out > optimum.value[suspects] - 1e-4
            diverges[suspects] = self._moves(onward) & is_flat_onward[:, None]
        return diverges

    def _moves(self, step: Array) -> Array:
        """Return for each data set and row whether a step visibly changes the predictor, or any threshold."""
        movement = np.abs(step[:, : self.rank] @ self.x.T)
        movement += np.abs(step[:, self.rank :]).max(axis=1, keepdims=True, initial=0)
        return np.asarray(~(movement < STILL_MOVING))


@dataclass(frozen=True, eq=False)
class Fitted:
    """The maximum-likelihood fits to a batch of data sets."""

    regression: Regression
    theta: Array

    @cached_property
    def _predictor_and_ancillary(self) -> tuple[Array, Array]:
        return self.regression.predictor_and_ancillary(self.theta, self.regression.response)

    @property
    def predictor(self) -> Array:
        return self._predictor_and_ancillary[0]

    @property
    def ancillary(self) -> Array:
        return self._predictor_and_ancillary[1]

    @cached_property
    def bread(self) -> Array:
        """A factor of the inverse information."""
        regression = self.regression
        return inverse_roots(
            regression.response.information(regression.x, self.predictor, self.ancillary, regression.weights)
        )

    @cached_property
    def working(self) -> tuple[Array, Array]:
        """Each row's Pearson residual, and its working weight."""
        scores, weights = self.regression.response.working(self.predictor, self.ancillary)
        return scores / np.sqrt(as_divisor(weights)), weights

    @property
    def pearson(self) -> Array:
        """Pearson's chi-square."""
        return np.asarray(self.working[0] ** 2 @ self.regression.weights)


def fit_observed(regression: Regression) -> tuple[Fitted, Array]:
    """Return the verified fit to one data set; and for each row, whether its predictor diverges (separation)."""
    if (simpler := regression.response.special_case()) is None:
        optimum = regression.search(regression.start(), 200)
    else:
        special = replace(regression, response=simpler).search(regression.start(), 200)
        optimum = regression.search(special.theta, 200)
        # The search may have stayed at the special case's own maximum, with a higher one elsewhere.
        if not optimum.converged[0] or optimum.value[0] < special.value[0] + _CLEAR_GAIN:
            afresh = regression.search(regression.start(), 200)
            optimum = max(optimum, afresh, key=lambda end: (end.converged[0], end.value[0]))
    if not optimum.converged[0]:
        raise ConvergenceError(regression.response.out_of_range() or NOT_CONVERGED)
    return Fitted(regression, optimum.theta), regression.diverging_rows(optimum)[0]


def fit_drawn(regression: Regression, near: Array) -> tuple[Array, Fitted | None]:
    """Return which data sets have verified, finite estimates, and their fits.

    The search starts at the parameters `near`, from which they were drawn.
    """
    start = regression.start()
    start[:, : regression.rank] = near[: regression.rank]
    optimum = regression.search(start, 30)
    usable = np.flatnonzero(optimum.converged & ~regression.diverging_rows(optimum).any(axis=1))
    if not len(usable):
        return usable, None
    return usable, Fitted(replace(regression, response=regression.response.select(usable)), optimum.theta[usable])


def inverse_roots(information: Array) -> Array:
    """Return factors of the matrices' inverses; NaN for one that is not finite.

    Where one is singular or indefinite, the sizes of its eigenvalues are used, so that Newton's step still leads up.
    """
    is_finite = np.isfinite(information).all(axis=(1, 2), keepdims=True)
    information = np.where(is_finite, information, np.eye(information.shape[1]))
    try:
        roots = lower_inverse(np.linalg.cholesky(information)).mT
    except np.linalg.LinAlgError:
        scaled, unit = correlation(information)
        values, vectors = np.linalg.eigh(scaled)
        sizes = np.maximum(np.abs(values), 1e-14 * as_divisor(values[:, -1:]))
        roots = vectors / np.sqrt(sizes)[:, None, :] / as_divisor(unit)[:, :, None]
    return np.where(is_finite, roots, np.nan)
