"""The covariance and degrees of freedom of a mixed model's fixed effects, for any sparse random design.

The outcome has the covariance `sigma^2 V` with `V = I + Z L L' Z'`. The components are the free entries of `L`,
term by term and row by row. This is the form of lme4 (Bates et al. 2015), in which `V` is regular for every `L`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from ..._arrays import Array, square_root
from ...errors import ConvergenceError
from ...inference.estimates import Estimates
from ..covariance.degrees import VarianceComponents

_OFF_PEAK = 1e-3
"""How much further the deviance may be able to fall."""
_MOST_JOINT = 40
"""Parameters in a generalized model's joint Hessian, whose cost is their square."""


@dataclass(frozen=True, eq=False)
class SparseMixed:
    """Weighted rows."""

    xy: Array
    z: Any
    zz: Any
    z_xy: Array
    xy_xy: Array
    blocks: Sequence[tuple[int, int, bool]]
    """For each term: its units, its columns, and whether those are correlated."""

    @classmethod
    def of(cls, x: Array, z: Any, y: Array, weights: Array, blocks: Sequence[tuple[int, int, bool]]) -> "SparseMixed":
        xy = np.column_stack([x, y]) * np.sqrt(weights)[:, None]
        z = sparse.diags(np.sqrt(weights)) @ z
        return cls(xy, z, (z.T @ z).tocsc(), z.T @ xy, xy.T @ xy, blocks)

    def factors(self, components: Array) -> list[Array]:
        """Each term's block of `L`."""
        found = []
        for _, size, is_correlated in self.blocks:
            places = np.tril_indices(size) if is_correlated else np.diag_indices(size)
            found.append(np.zeros((size, size)))
            found[-1][places], components = np.split(components, [len(places[0])])
        return found

    def _solver(self, components: Array) -> tuple[Any, Any]:
        """`L`, and the decomposition of `I + L' Z'Z L`."""
        parts = zip(self.blocks, self.factors(components), strict=True)
        factor = sparse.block_diag(
            [sparse.kron(sparse.identity(units), own, format="csc") for (units, _, _), own in parts], format="csc"
        )
        matrix = (factor.T @ self.zz @ factor + sparse.identity(factor.shape[0])).tocsc()
        return factor, splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def cross_products(self, components: Array) -> tuple[Array, float]:
        """`[X, y]' V^-1 [X, y]` and `log det V`, by Woodbury's identity."""
        factor, solver = self._solver(components)
        crossed = factor.T @ self.z_xy
        effects = solver.solve(crossed)
        products = self.xy_xy - crossed.T @ effects
        if (np.diag(products) < 1e-4 * np.diag(self.xy_xy)).any():  # the difference has lost digits
            residuals = self.xy - self.z @ (factor @ effects)
            products = residuals.T @ residuals + effects.T @ effects
        return products, float(np.log(np.abs(solver.U.diagonal())).sum())

    def residuals(self, components: Array, beta: Array) -> Array:
        """Given the random effects."""
        factor, solver = self._solver(components)
        weights = np.append(-beta, 1)
        return np.asarray(self.xy @ weights - self.z @ (factor @ solver.solve(factor.T @ (self.z_xy @ weights))))

    def residual_df(self, components: Array) -> float:
        """The rows less the fixed effects and the trace of the random effects' hat matrix, by fixed random probes."""
        factor, solver = self._solver(components)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (factor.shape[0], 30))
        used = factor.shape[0] - (probes * solver.solve(probes)).sum() / 30
        return max(float(len(self.xy) - self.xy.shape[1] + 1 - used), 1.0)


class MixedEstimates(NamedTuple):
    estimates: Estimates
    components: Array
    variance: float

    @property
    def beta(self) -> Array:
        return np.asarray(self.estimates.theta[0])


def linear_estimates(problem: SparseMixed, components: Array, *, by_reml: bool) -> MixedEstimates:
    """At the optimum next to `components`. Degrees of freedom are those of lmerTest (Kuznetsova et al. 2017)."""
    rank = problem.xy.shape[1] - 1
    count = len(problem.xy) - rank * by_reml

    def at(components: Array) -> tuple[float, Array, Array, float]:
        """The deviance with `sigma^2` maximised out; the fixed effects' covariance; they themselves; and `sigma^2`."""
        products, log_determinant = problem.cross_products(components)
        inverse = np.linalg.inv(products[:-1, :-1])
        beta = inverse @ products[:-1, -1]
        variance = max((products[-1, -1] - products[-1, :-1] @ beta) / count, 1e-300)
        deviance = log_determinant + count * np.log(variance) - by_reml * np.linalg.slogdet(inverse)[1]
        return deviance, variance * inverse, beta, variance

    components, error_factor, slopes = _verified(lambda own: at(own)[:2], components, _steps(components))
    _, cov, beta, variance = at(components)
    if variance < 1e-12 * problem.xy_xy[-1, -1] / count:
        raise ConvergenceError("The random effects leave no residual variance. Use fewer random terms.")
    # Given the components, log sigma^2 has the variance 2 / count, independently of them.
    changes = np.concatenate([np.tensordot(error_factor.T, slopes, 1), np.sqrt(2 / count) * cov[None]])
    return MixedEstimates(_estimates(beta, cov, cov, changes, count), components, variance)


def generalized_estimates(
    problem: SparseMixed, deviance: Callable[[Array], float], components: Array, beta: Array
) -> MixedEstimates:
    """`problem` has the working weights, and `deviance` takes the components and then the fixed effects.

    The covariance is that of the joint Hessian, as in lme4. The working model gives its changes along the components.
    """
    size = len(components)

    def working(components: Array) -> Array:
        return np.asarray(np.linalg.inv(problem.cross_products(components)[0][:-1, :-1]))

    whitening = square_root(working(components))
    free = whitening if size + len(beta) <= _MOST_JOINT else whitening[:, :0]

    def at(point: Array) -> tuple[float, Array]:
        return deviance(np.append(point[:size], beta + free @ point[size:])), np.zeros(0)

    start = np.append(components, np.zeros(free.shape[1]))
    steps = np.append(10 * _steps(components), np.full(free.shape[1], 0.05))
    point, error_factor, _ = _verified(at, start, steps)
    components = point[:size]
    cov = working(components)
    slopes = np.array(
        [(working(components + step) - working(components - step)) / (2 * step.sum()) for step in np.diag(steps[:size])]
    )
    changes = np.tensordot(error_factor[:size].T, slopes, 1)
    joint = (free @ error_factor[size:]) @ (free @ error_factor[size:]).T if free.shape[1] else cov
    # REML would add log det(cov) / 2 to the log-likelihood. One Newton step for that changes the covariance so:
    pulls = np.einsum("ij,cji->c", np.linalg.inv(cov), changes) / 2
    values, vectors = np.linalg.eigh(np.tensordot(pulls, changes, 1))
    corrected = joint + (vectors * np.maximum(values, 0)) @ vectors.T
    return MixedEstimates(_estimates(beta + free @ point[size:], corrected, cov, changes, np.inf), components, 1.0)


def _estimates(beta: Array, cov: Array, model_cov: Array, changes: Array, most_df: float) -> Estimates:
    df = _MixedDf(most_df, model_root=square_root(model_cov), changes=changes)
    return Estimates(beta[None], square_root(cov)[None], df)


class _MixedDf(VarianceComponents):
    def __call__(self, jacobian: Array, root: Array) -> Array:
        df = np.clip(super().__call__(jacobian, root), 1, self.nominal)
        return np.where(np.isinf(self.nominal) & (df > 1000), np.inf, df)


def _steps(components: Array) -> Array:
    return np.asarray(1e-3 * np.maximum(np.abs(components), 0.3))


def _verified(at: Callable[[Array], tuple[float, Array]], point: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The minimum of a deviance next to `point`; a factor of its covariance; and the slopes of `at`'s second result.

    At a variance of 0 the gradient is 0 whatever the data, so a minimum also needs a curvature that is not negative.
    """
    for _ in range(4):
        gradient, curvature, slopes = _derivatives(at, point, steps)
        values, vectors = np.linalg.eigh(curvature * np.outer(steps, steps))
        vectors = vectors * steps[:, None]
        is_determined = values > 1e-9
        error_factor = vectors[:, is_determined] * np.sqrt(2 / values[is_determined])
        can_fall = ((gradient @ error_factor) ** 2).sum() / 4
        here = at(point)[0]
        trials = [point + size * vectors[:, 0] for size in (30, -30, 200, -200)] if values[0] < 0 else []
        better = min(trials, key=lambda own: at(own)[0], default=point)
        if can_fall < _OFF_PEAK and at(better)[0] > here - _OFF_PEAK:
            return point, error_factor, slopes
        origin = better if at(better)[0] < here else point
        change = minimize(lambda own: at(origin + 100 * steps * own)[0], 0 * point, method="BFGS", jac="3-point").x  # noqa: B023
        point = origin + 100 * steps * change
    raise ConvergenceError("The mixed model's likelihood has no clear maximum. Use fewer random terms, or || for |.")


def _derivatives(at: Callable[[Array], tuple[float, Array]], point: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """By central differences: the deviance's gradient and Hessian, and the gradient of the second result."""
    steps = np.diag(sizes)
    centre = at(point)[0]
    up, down = ([at(point + sign * step) for step in steps] for sign in (1, -1))
    bends = np.array([above[0] + below[0] - 2 * centre for above, below in zip(up, down, strict=True)])
    curvature = np.diag(bends)
    for row, column in zip(*np.tril_indices(len(steps), -1), strict=True):
        both = steps[row] + steps[column]
        bend = at(point + both)[0] + at(point - both)[0] - 2 * centre
        curvature[row, column] = curvature[column, row] = (bend - bends[row] - bends[column]) / 2
    gradient, slopes = (
        np.array([(above[part] - below[part]) / (2 * size) for above, below, size in zip(up, down, sizes, strict=True)])
        for part in (0, 1)
    )
    return gradient, curvature / np.outer(sizes, sizes), slopes
