"""Newton's method under constraints, for a likelihood that is far from quadratic.

This is sequential quadratic programming with a line search. Each step minimises the objective's quadratic model subject
to the linearised constraints, and is halved until the objective plus a penalty on the violations falls.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, norms, positive
from ..errors import ConvergenceError
from .descent import Problem
from .kkt import SAME_LOSS, violations
from .qp import project

_ITERATIONS = 80
_HALVINGS = 40
_EXACT = 1e-10
"""The search ends at this residual. The check asks for far less, so one that ends a little short still passes."""


@dataclass(frozen=True, eq=False)
class _Point:
    """A point, with the objective and the constraints there."""

    at: Array
    loss: float
    gradient: Array
    values: Array
    jacobian: Array
    n_equalities: int

    @classmethod
    def of(cls, problem: Problem, at: Array, which: Array) -> "_Point":
        parts = (*problem.objective(at[None], which), *problem.constraints(at[None], which))
        loss, gradient, values, jacobian = (part[0] for part in parts)
        return cls(at, loss, gradient, values, jacobian, problem.n_equalities)

    @property
    def is_usable(self) -> bool:
        is_finite = all(np.isfinite(part).all() for part in (self.loss, self.gradient, self.values, self.jacobian))
        return is_finite and bool(self.jacobian.any(axis=1).all())

    def violation(self, units: Array) -> float:
        return float(violations(self.values / units, self.n_equalities).sum())

    def step(self, factor: Array) -> Array:
        """The minimum of the quadratic model whose inverse curvature is `factor factor'`."""
        free = -factor @ (self.gradient @ factor)
        back = project(self.jacobian @ factor, self.values + self.jacobian @ free, self.n_equalities, "quadprog")
        return np.asarray(free + factor @ back.point[0])

    @cached_property
    def residual(self) -> float:
        """The length of a projected gradient step, which is 0 just where the first-order conditions hold."""
        return float(norms(self.step(np.eye(len(self.at)))))


def newton_steps(problem: Problem, start: Array, which: Array) -> Array:
    """The point at which the search ends. It is not yet verified."""
    assert problem.curvature is not None
    here = _Point.of(problem, start, which)
    units = positive(norms(here.jacobian))
    with suppress(ConvergenceError, np.linalg.LinAlgError):
        for _ in range(_ITERATIONS):
            if not here.is_usable or here.residual <= _EXACT + problem.noise:
                break
            bends, axes = np.linalg.eigh(problem.curvature(here.at[None], which)[0])
            # Where the likelihood is all but linear, a floor on the curvature keeps the step within reach of rounding.
            bends = np.maximum(np.abs(bends), 1e-7 * (1 + norms(here.gradient)))
            step = here.step(axes / np.sqrt(bends))
            # Meeting the constraints has to be worth twice what the model says that it costs.
            cost = here.gradient @ step + bends @ (step @ axes) ** 2 / 2
            violation = here.violation(units)
            penalty = 2 * (max(cost, 0) / max(violation, 1e-6) + norms(here.gradient))
            if (better := _halved(problem, here, step, which, units / penalty)) is None:
                break
            here = better
    return here.at


def _halved(problem: Problem, here: _Point, step: Array, which: Array, units: Array) -> _Point | None:
    """The first of the step, its half and so on that improves on `here`; violations count in these `units`."""
    merit = here.loss + here.violation(units)
    for halvings in range(_HALVINGS):
        there = _Point.of(problem, here.at + step / 2**halvings, which)
        if not there.is_usable:
            continue
        change = there.loss + there.violation(units) - merit
        # Near the solution the objective drowns in rounding, but the residual still shows progress.
        if change < -1e-6 or (change < SAME_LOSS and there.residual < here.residual):
            return there
    return None
