"""The linear mixed model. Its outcome has the covariance `sigma^2 V`, with `V = W^-1 + Z L L' Z'`.

A search runs over the inverse hyperbolic sines of the components, which are linear near 0 and logarithmic far from it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import ROUNDING, Array, norms, square_root
from ...errors import ConvergenceError, DataError
from ...inference.estimates import Estimates
from ..covariance.degrees import VarianceComponents
from ..regression.least_squares import LeastSquares
from .design import Precision, RandomDesign
from .search import Minimum, minimum

_AS_INFINITE_DF = 1000
"""The degrees of freedom beyond which they count as infinite, since t is then all but normal."""


class MixedFit(NamedTuple):
    """The estimates of a linear or generalized mixed model, with its components and residuals."""

    estimates: Estimates
    components: Array
    variance: float
    """The factor on `L L'` in the random effects' covariance: `sigma^2`, or 1 where none is estimated."""
    residuals: Array
    """The Pearson residuals, given the random effects."""
    precision: Precision
    predictor: Array = np.zeros((1, 0))
    """A generalized model's linear predictor, given the random effects."""
    ancillary: Array = np.zeros((1, 0))
    """The family's dispersion or thresholds."""

    @property
    def residual_df(self) -> float:
        """The rows less the fixed effects and the trace of the random effects' hat matrix."""
        used = self.estimates.theta.shape[1] + self.precision.weights @ self.precision.predictor_variances
        return max(float(len(self.residuals) - used), 1.0)


class MixedDf(VarianceComponents):
    """Satterthwaite's degrees of freedom, kept between 1 and the nominal ones.

    Where the nominal ones are infinite, very many count as infinite too.
    """

    def __call__(self, jacobian: Array, root: Array) -> Array:
        df = np.clip(super().__call__(jacobian, root), 1, self.nominal)
        return np.where(np.isinf(self.nominal) & (df > _AS_INFINITE_DF), np.inf, df)


class Products:
    """The cross-products `M' V^-1 M` of some columns `M`, by Woodbury's identity."""

    def __init__(self, precision: Precision, columns: Array) -> None:
        self._precision = precision
        self._effects = precision.solve(precision.z.T @ (columns * precision.weights[:, None]))
        self.residuals = columns - precision.z @ self._effects
        self._weighted = self.residuals * precision.weights[:, None]
        self.matrix = self.residuals.T @ self._weighted + self._effects.T @ self._effects

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of `M' V^-1 M` by the components."""
        design = self._precision.design
        half = design.paired(design.matrix(design.columns).T @ self._weighted, self._effects)
        return np.asarray(-half - half.mT)


class _Profile:
    """The model at some components, with the fixed effects and `sigma^2` at their best values for those."""

    def __init__(self, model: "NormalMixed", components: Array, beta: Array | None = None) -> None:
        self.model = model
        self.precision = Precision(model.design, components, model.weights)
        self.products = Products(self.precision, model.columns)
        self.inverse = np.linalg.inv(self.products.matrix[:-1, :-1])
        self.beta = self.inverse @ self.products.matrix[:-1, -1] if beta is None else beta
        self.to_residual = np.append(-self.beta, 1)
        self.squares = self.to_residual @ self.products.matrix @ self.to_residual
        self.variance = 1.0 if model.is_known else max(self.squares / model.count, 1e-300)

    @property
    def loss(self) -> float:
        """Minus the profile log-likelihood, or under REML the restricted one."""
        model = self.model
        deviance = self.precision.log_determinant - np.log(model.weights).sum() + self.squares / self.variance
        deviance += model.count * np.log(2 * np.pi * self.variance)
        if model.by_reml:
            deviance -= np.linalg.slogdet(self.inverse)[1]
        return float(deviance / 2)

    @property
    def _squares_slopes(self) -> Array:
        """The derivatives of the generalized residual sum of squares by the components."""
        return np.asarray(self.products.slopes @ self.to_residual @ self.to_residual)

    @property
    def gradient(self) -> Array:
        """The derivatives of the loss by the components."""
        slopes = self.precision.log_determinant_slopes + self._squares_slopes / self.variance
        if self.model.by_reml:
            slopes += np.tensordot(self.products.slopes[:, :-1, :-1], self.inverse, 2)
        return np.asarray(slopes / 2)

    @property
    def cov_slopes(self) -> Array:
        """The derivatives of the fixed effects' covariance by the components."""
        slopes = -self.variance * self.inverse @ self.products.slopes[:, :-1, :-1] @ self.inverse
        if not self.model.is_known:
            slopes += (self._squares_slopes / self.model.count)[:, None, None] * self.inverse
        return np.asarray(slopes)


@dataclass(frozen=True, eq=False)
class NormalMixed:
    """The data of a linear mixed model, and whether it is fitted by REML or maximum likelihood."""

    design: RandomDesign
    columns: Array
    """The fixed design, of full rank, and then the outcome."""
    weights: Array
    by_reml: bool
    is_known: bool = False
    """Whether the residual variances are known to be one over the weights, as in a meta-analysis."""

    @property
    def count(self) -> int:
        """The degrees of freedom of `sigma^2`."""
        return len(self.columns) - (self.columns.shape[1] - 1 if self.by_reml else 0)

    def optimum(self, start: Array | None = None, beta: Array | None = None) -> Minimum:
        """Return the best components, as their inverse hyperbolic sines; for a given `beta`, if there is one."""

        def loss(point: Array) -> tuple[float, Array]:
            profile = _Profile(self, np.sinh(point), beta)
            return profile.loss, profile.gradient * np.cosh(point)

        diagonal = 1.0 * self.design.is_diagonal
        sizes = np.ones(1)
        if self.is_known:  # with variances of unequal size the likelihood can have two maxima, so a grid comes first
            least_error = 1 / np.sqrt((self.weights[:, None] * self.design.columns**2).max())
            sizes = np.geomspace(least_error / 4, 4, 12)
        at_zero, *losses = (_Profile(self, size * diagonal, beta).loss for size in (0, *sizes))
        best = sizes[0 if at_zero < min(losses) else np.argmin(losses)]
        unit = min(4 * best, 1) if self.is_known else 1.0
        starts = [np.arcsinh(size * diagonal) for size in (best, best / 20, 10 * best)]
        if start is not None:
            starts.insert(0, np.arcsinh(start))
        return minimum(loss, starts, np.diag(unit / np.sqrt(2 * self.design.n_units)), min(at_zero, *losses))

    def at(self, components: Array, beta: Array) -> tuple[float, Array]:
        """Return the log-likelihood with `sigma^2` maximised out, and its gradient by the fixed effects."""
        profile = _Profile(self, components, beta)
        return -profile.loss, profile.products.matrix[:-1] @ profile.to_residual / profile.variance

    def fit(self, start: Array | None = None) -> MixedFit:
        """Fit the model, with Satterthwaite's degrees of freedom as in lmerTest (Kuznetsova et al. 2017)."""
        optimum = self.optimum(start)
        profile = _Profile(self, np.sinh(optimum.point))
        cov = profile.variance * profile.inverse
        changes = np.tensordot(optimum.error_factor.T * np.cosh(optimum.point), profile.cov_slopes, 1)
        if not self.is_known:
            is_exact_fit = profile.variance < 1e-12 * self.weights @ self.columns[:, -1] ** 2 / self.count
            if is_exact_fit:
                raise ConvergenceError("The random effects leave no residual variance. Use fewer random terms.")
            # Given the components, log sigma^2 has the variance 2 / count, independently of them.
            changes = np.concatenate([changes, np.sqrt(2 / self.count) * cov[None]])
        root = square_root(cov)
        estimates = Estimates(profile.beta[None], root[None], MixedDf(self.count, model_root=root, changes=changes))
        residuals = profile.products.residuals @ profile.to_residual * np.sqrt(self.weights / profile.variance)
        return MixedFit(estimates, np.sinh(optimum.point), profile.variance, residuals, profile.precision)


def fit_normal(
    design: RandomDesign, x: Array, y: Array, weights: Array, *, by_reml: bool, is_known: bool = False
) -> MixedFit:
    """Fit a linear mixed model.

    It is fitted to the outcome's least-squares residuals, so that a large mean costs no digits.
    """
    origin, residuals = LeastSquares.of(x).fit(y)
    if not is_known and not norms(residuals) > ROUNDING * norms(y):
        raise DataError("The outcome has no residual variance: the terms predict it exactly. Check the formula.")
    fit = NormalMixed(design, np.column_stack([x, residuals]), weights, by_reml, is_known).fit()
    return fit._replace(estimates=replace(fit.estimates, theta=origin + fit.estimates.theta))
