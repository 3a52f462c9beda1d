"""Generalized mixed models, by Laplace's approximation.

Minus the log-likelihood is taken to be `-l(u) + u'u / 2 + log det H / 2` at the mode `u` of the random effects.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._arrays import Array, gram, square_root
from ...inference.estimates import Estimates
from ..regression.likelihood import Fitted
from ..responses.base import Rows, RowWise
from .design import Precision, RandomDesign
from .normal import MixedDf, MixedFit, Products
from .search import Minimum, minimum

_MOST_TRIALS = 150
"""The most Newton steps toward the mode, their halvings included. More would give up later on a hopeless point."""


class _Mode(NamedTuple):
    """The conditional mode of the random effects, with the predictor, likelihood and precision there."""

    effects: Array
    predictor: Array
    rows: Rows
    precision: Precision


class _Laplace:
    """Laplace's approximation to the likelihood of a generalized mixed model.

    The parameters are the inverse hyperbolic sines of the components, the coefficients, and the ancillary ones.
    """

    def __init__(self, design: RandomDesign, fixed: Fitted) -> None:
        assert isinstance(fixed.regression.response, RowWise)
        self.response = fixed.regression.response
        self.design = design
        self.x = fixed.regression.x
        self._offset = fixed.regression.offset
        self._latest = np.zeros(design.n_effects)
        # Central differences take steps of a ten-thousandth of these sizes.
        self._predictor_size = float(fixed.predictor.min()) if self.response.link == "inverse" else 1.0
        self.ancillary_sizes = self.response.ancillary_sizes(fixed.ancillary)

    def split(self, point: Array) -> list[Array]:
        """Return a point's three parts: those of the components, the coefficients and the ancillary parameters."""
        return np.split(point, np.cumsum([self.design.n_components, self.x.shape[1]]))

    def _rows(self, predictor: Array, ancillary: Array) -> Rows:
        return Rows(*(part[0] for part in self.response.rows(predictor[None], ancillary[None])))

    def mode(self, point: Array) -> _Mode | None:
        """Return the conditional mode of the random effects, searched from the latest one or else from 0; or `None`."""
        for start in (self._latest, np.zeros_like(self._latest)):
            if (mode := self._mode_from(start, point)) is not None:
                self._latest = mode.effects
                return mode
        return None

    def _mode_from(self, effects: Array, point: Array) -> _Mode | None:
        """Return the mode that Newton's method with step halving reaches from these effects; `None` if it fails."""
        angles, beta, ancillary = self.split(point)
        components = np.sinh(angles)
        fixed_part = self.x @ beta + self._offset
        z = self.design.matrix(self.design.columns @ np.append(components, 0)[self.design.slots])
        step = np.zeros_like(effects)
        height = -np.inf
        for _ in range(_MOST_TRIALS):
            ahead = effects + step
            predictor = fixed_part + z @ ahead
            rows = self._rows(predictor, ancillary)
            value = rows.loglik.sum() - ahead @ ahead / 2
            is_no_lower = np.isfinite(value) and value >= height - 1e-10 * (1 + abs(value))
            if not is_no_lower:
                if not step.any():
                    return None
                step = step / 2
                continue
            effects, height = ahead, value
            precision = Precision(self.design, components, np.maximum(rows.curvature, 0))
            gradient = z.T @ rows.score - effects
            previous = step
            step = precision.solve(gradient)
            # The determinant is not stationary at the mode, so the mode has to be exact to rounding.
            decrement = gradient @ step
            has_stalled = decrement < 1e-10 and step @ step > previous @ previous / 4 > 0
            is_exact = decrement < 1e-17
            if is_exact or has_stalled:
                return _Mode(effects, predictor, rows, precision)
        return None

    def loss(self, point: Array) -> tuple[float, Array]:
        """Return minus the approximate log-likelihood, and its gradient.

        The gradient allows for how the mode and the weights follow the parameters.
        """
        if (mode := self.mode(point)) is None:
            return np.inf, np.zeros_like(point)
        effects, predictor, rows, precision = mode
        angles, _, ancillary = self.split(point)
        design = self.design
        value = -rows.loglik.sum() + effects @ effects / 2 + precision.log_determinant / 2

        step = 1e-4 * self._predictor_size
        above, below = (self._rows(predictor + sign * step, ancillary).curvature for sign in (1, -1))
        variances = precision.predictor_variances
        through_weights = variances * (above - below) / (4 * step)  # the slope of log det H / 2 by each predictor
        adjoint = precision.solve(precision.z.T @ through_weights)  # the same by each effect's score
        through_scores = precision.z @ adjoint
        by_predictor = through_weights - rows.score - rows.curvature * through_scores

        by_entries = by_predictor[:, None] * effects[design.places] + rows.score[:, None] * adjoint[design.places]
        by_components = design.by_component(design.columns.T @ by_entries) + precision.log_determinant_slopes / 2

        def at_ancillary(moved: Array) -> float:
            """Return the part of the loss that follows the ancillary parameters, to first order in their change."""
            there = self._rows(predictor, moved)
            return float(through_scores @ there.score + variances @ there.curvature / 2 - there.loglik.sum())

        steps = np.diag(1e-4 * self.ancillary_sizes)
        by_ancillary = [
            (at_ancillary(ancillary + step) - at_ancillary(ancillary - step)) / (2 * step.sum()) for step in steps
        ]
        return float(value), np.concatenate([by_components * np.cosh(angles), by_predictor @ self.x, by_ancillary])


class WorkingModel:
    """The linear mixed model that a generalized one resembles, given each row's working weight."""

    def __init__(self, design: RandomDesign, x: Array, components: Array, weights: Array) -> None:
        self.precision = Precision(design, components, weights)
        self._products = Products(self.precision, x)
        self.cov = np.linalg.inv(self._products.matrix)

    @property
    def cov_slopes(self) -> Array:
        """The derivatives of the fixed effects' covariance by the components."""
        return np.asarray(-self.cov @ self._products.slopes @ self.cov)

    def estimates(self, theta: Array, joint_cov: Array, changes: Array, rank: int) -> Estimates:
        """Return the estimates with the covariance from the joint Hessian, corrected for the variances' bias.

        `changes` are those of the working covariance along each independent error of the variances. The first `rank`
        parameters are coefficients.
        """
        # REML would add log det(cov) / 2 to the log-likelihood. One Newton step for that changes the covariance so:
        pulls = np.einsum("ij,cji->c", np.linalg.inv(self.cov), changes) / 2
        values, vectors = np.linalg.eigh(np.tensordot(pulls, changes, 1))
        embedding = np.eye(len(theta), rank) @ np.eye(rank, len(self.cov))
        corrected = joint_cov + gram(embedding @ (vectors * np.sqrt(np.maximum(values, 0))))
        df = MixedDf(np.inf, model_root=embedding @ square_root(self.cov), changes=embedding @ changes @ embedding.T)
        return Estimates(theta[None], square_root(corrected)[None], df)


def fit_laplace(design: RandomDesign, fixed: Fitted, start_size: float) -> MixedFit:
    """Fit a generalized mixed model by maximising Laplace's approximation to its likelihood.

    `fixed` is the fit without random effects, and `start_size` a first guess at the diagonal of `L`.
    """
    laplace = _Laplace(design, fixed)
    # Thresholds move together as an intercept would.
    x = laplace.x if laplace.response.has_intercept else np.column_stack([laplace.x, np.ones(len(laplace.x))])
    beta = fixed.theta[0, : fixed.regression.rank]
    ancillary = laplace.response.mixed_start(fixed.ancillary)[0]
    starts = [
        np.concatenate([np.arcsinh(size * start_size * design.is_diagonal), beta, ancillary]) for size in (1, 0.1, 3)
    ]
    loss_without_effects = -fixed.regression.evaluate(fixed.theta, np.zeros(1, dtype=int))[0][0]
    optimum = minimum(laplace.loss, starts, _search_scale(laplace, fixed, x, start_size), loss_without_effects)
    return _fit_at(optimum, laplace, fixed, x)


def _fit_at(optimum: Minimum, laplace: _Laplace, fixed: Fitted, x: Array) -> MixedFit:
    """Return the fit at this optimum, with degrees of freedom from the working model, whose fixed design is `x`."""
    design = laplace.design
    response = laplace.response
    angles, _, ancillary = laplace.split(optimum.point)
    components = np.sinh(angles)
    mode = laplace.mode(optimum.point)
    assert mode is not None

    def working_at(ancillary: Array) -> WorkingModel:
        weights = response.working(mode.predictor[None], ancillary[None])[1][0]
        return WorkingModel(design, x, components, weights)

    working = working_at(ancillary)
    errors_of_angles, errors_of_beta, errors_of_ancillary = laplace.split(optimum.error_factor)
    changes = np.tensordot(errors_of_angles.T * np.cosh(angles), working.cov_slopes, 1)
    if response.has_dispersion:  # it is a variance too, and no parameter of the model that is tested
        step = 1e-4 * laplace.ancillary_sizes
        slope = (working_at(ancillary + step).cov - working_at(ancillary - step).cov) / (2 * step)
        changes += errors_of_ancillary.T[:, :, None] * slope

    n_tested = fixed.theta.shape[1]  # the coefficients and any thresholds
    theta = optimum.point[design.n_components :][:n_tested]
    joint_cov = gram(np.vstack([errors_of_beta, errors_of_ancillary])[:n_tested])
    estimates = working.estimates(theta, joint_cov, changes, fixed.regression.rank)
    residuals = mode.rows.score / np.sqrt(np.maximum(working.precision.weights, 1e-300))
    return MixedFit(estimates, components, 1.0, residuals, working.precision, mode.predictor[None], ancillary[None])


def _search_scale(laplace: _Laplace, fixed: Fitted, x: Array, start_size: float) -> Array:
    """Return a factor of the parameters' rough covariance, which gives the search its units.

    It is the covariance without random effects, plus what the effects add in the working model.
    """
    design = laplace.design
    rank = fixed.regression.rank
    with_effects, without = (
        WorkingModel(design, x, size * design.is_diagonal, fixed.working[1][0]).cov for size in (start_size, 0.0)
    )
    to_parameters = np.eye(fixed.theta.shape[1], x.shape[1])
    to_parameters[rank:, rank:] = -1
    cov = gram(fixed.bread[0]) + to_parameters @ (with_effects - without) @ to_parameters.T
    of_dispersion = laplace.ancillary_sizes / np.sqrt(len(x)) if laplace.response.has_dispersion else []
    return np.asarray(block_diag(np.diag(1 / np.sqrt(2 * design.n_units)), square_root(cov), np.diag(of_dispersion)))
