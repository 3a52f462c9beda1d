"""The optimum of a semopy fit. Its optimiser depends on the variables' units, and can stop far short with "success"."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._arrays import Array, norms
from ....errors import Caution, DataError
from ....solvers.newton import inverse_root, maximise_one
from ..checks.cautions import OFF_PEAK, not_converged, penalised

_FAR = 0.25
"""The squared distance from the optimum, in standard errors, beyond which a continued fit gets a caution.

It is half a standard error, and no less, because ordinary fits to large samples stop a little short.
"""


def at_optimum(model: Any) -> tuple[Array, list[Caution]]:
    """Return semopy's estimates, or if they fall short those of Fisher scoring from there; and the cautions.

    `model` is left at the estimates that are returned.
    """
    result = model.last_result
    theta = np.array(model.param_vals, dtype=float)
    objective, _ = model.objectives[result.name_obj]
    cautions = [] if result.success else [not_converged("semopy")]
    if np.isfinite(result.fun) and not np.isclose(objective(theta), result.fun, rtol=1e-6, atol=1e-9):
        return theta, [*cautions, penalised()]  # semopy keeps no other trace of `regularization`
    # What turns each objective into a log-likelihood. The others have no valid errors to measure a distance in.
    factor = {"MLW": -model.n_samples / 2, "GLS": -model.n_samples / 4, "FIML": -1 / 2}.get(result.name_obj)
    if factor is None:
        return theta, cautions
    lower, upper = np.array(model.get_bounds(), dtype=float).T
    likelihood = _Likelihood(model, factor, lower, upper)

    _, score, root = likelihood.local(theta)
    shortfall = 0.0 if root is None else norms(score @ root) ** 2  # a model that is not identified is refused later
    if shortfall < OFF_PEAK:
        return theta, cautions
    best = _maximum(likelihood, theta)
    model.param_vals = best
    model.update_matrices(best)
    text = (
        "semopy stopped short of the optimum, as it does when the variables' scales differ. The fit was continued to "
        "the optimum, so these estimates differ from its inspect(). Rescale the variables to make them agree."
    )
    return best, [Caution("continued fit", text)] if shortfall > _FAR else []


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """A semopy model's log-likelihood, which is `factor` times its objective. A bound is NaN where there is none."""

    model: Any
    factor: float
    lower: Array
    upper: Array

    def within_bounds(self, point: Array) -> Array:
        """Return the nearest point that respects the bounds."""
        return np.asarray(np.fmin(np.fmax(point, self.lower), self.upper))

    def local(self, point: Array) -> tuple[float, Array, Array | None]:
        """Return the log-likelihood, the score, and a root of the inverse information or `None` if it has none."""
        name = self.model.last_result.name_obj
        objective, gradient = self.model.objectives[name]
        point = self.within_bounds(point)
        value = self.factor * objective(point)
        score = self.factor * gradient(point)
        if not np.isfinite(score).all():
            return -np.inf, np.zeros(len(point)), None
        if name == "MLW" and np.isinf(value):  # semopy's answer when a perfect fit rounds to below 0
            value = 0.0
        information = np.array(self.model.calc_fim(), dtype=float)
        return value, score, self._root_of_free(point, score, information)

    def _root_of_free(self, point: Array, score: Array, information: Array) -> Array | None:
        """Return a root of the inverse information, with 0 for each parameter that the score presses on a bound."""
        near = 1e-6 / np.sqrt(np.maximum(np.diag(information), 1e-300))  # a millionth of a standard error
        is_held_below = (point <= self.lower + near) & (score < 0)
        is_held_above = (point >= self.upper - near) & (score > 0)
        free = ~(is_held_below | is_held_above)
        free_root = inverse_root(information[np.ix_(free, free)]) if free.any() else None
        if free_root is None:
            return None
        root = np.zeros_like(information)
        root[np.ix_(free, free)] = free_root
        return root


def _maximum(likelihood: _Likelihood, theta: Array) -> Array:
    """Return the maximum that Fisher scoring finds from `theta`, or failing that from rescaled variances."""
    local = likelihood.local
    optimum = maximise_one(local, theta, 200, 1e-8)
    if not optimum.converged:
        optimum = maximise_one(local, _with_variances_to_scale(likelihood.model, theta), 200, 1e-8)
    if not optimum.converged or local(optimum.theta)[0] < local(theta)[0]:
        raise DataError(
            "semopy stopped short of the optimum, and none was found from there. Rescale the variables to standard "
            "deviations near 1, and refit."
        )
    return likelihood.within_bounds(optimum.theta)


def _with_variances_to_scale(model: Any, theta: Array) -> Array:
    """Return a start at which a factor explains half of its marker's variance.

    semopy starts that variance at 0.05 in any units.
    """
    observed, inner = model.names_lambda
    variances = dict(zip(model.vars["observed"], np.diag(model.mx_cov), strict=False))
    free = [parameter for parameter in model.parameters.values() if parameter.active]
    fixed = (place for parameter in model.parameters.values() if not parameter.active for place in parameter.locations)
    for place in fixed:
        if place.matrix is model.mx_lambda and (loading := place.matrix[place.indices]):
            marker, factor = observed[place.indices[0]], inner[place.indices[1]]
            variances.setdefault(factor, variances[marker] / loading**2)
    start = theta.copy()
    for index, parameter in enumerate(free):
        for place in parameter.locations:
            row, column = place.indices
            for matrix, names in ((model.mx_psi, model.names_psi), (model.mx_theta, model.names_theta)):
                if place.matrix is matrix:
                    start[index] = variances.get(names[0][row], 2 * theta[index]) / 2 if row == column else 0
    return start
