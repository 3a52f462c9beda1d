"""Newton's method under constraints, for a likelihood that is far from quadratic.

This is sequential quadratic programming with a line search. Each step minimises the objective's quadratic model subject
to the linearised constraints, and is halved until the objective plus a penalty on the violations falls.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, as_divisor, norms
from ..errors import ConvergenceError
from .descent import Problem
from .kkt import SAME_LOSS, TOLERANCE, violations
from .qp import project

_MOST_POINTS = 300
"""The limit on steps and their halves together. Where constraints curve sharply, the search would crawl on."""
_EXACT = 1e-10
"""The residual at which the search ends. It also ends at one that passes the check, if that falls only slowly."""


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
        """Whether everything is finite here, and no constraint is flat."""
        is_finite = all(np.isfinite(part).all() for part in (self.loss, self.gradient, self.values, self.jacobian))
        return is_finite and bool(self.jacobian.any(axis=1).all())

    def violation(self, units: Array) -> float:
        """Return the sum of the constraints' violations, each in its unit."""
        return float(violations(self.values / units, self.n_equalities).sum())

    def step(self, factor: Array) -> Array:
        """Return the step to the constrained minimum of the quadratic model with inverse curvature `factor factor'`."""
        free = -factor @ (self.gradient @ factor)
        back = project(self.jacobian @ factor, self.values + self.jacobian @ free, self.n_equalities, "quadprog")
        return np.asarray(free + factor @ back.point[0])

    @cached_property
    def residual(self) -> float:
        """The length of a projected gradient step, which is 0 just where the first-order conditions hold."""
        return float(norms(self.step(np.eye(len(self.at)))))


def newton_steps(problem: Problem, start: Array, which: Array) -> Array:
    """Return the unverified point at which Newton's method with a line search ends."""
    assert problem.curvature is not None
    here = _Point.of(problem, start, which)
    lengths = as_divisor(norms(here.jacobian))
    step = None
    previous = np.inf
    with suppress(ConvergenceError, np.linalg.LinAlgError):
        for _ in range(_MOST_POINTS):
            if step is None:
                if not here.is_usable or here.residual <= _EXACT + problem.noise:
                    break
                if previous / 4 < here.residual < TOLERANCE / 2:  # as where some estimates run off to infinity
                    break
                previous = here.residual
                step, penalty = _newton_step(here, problem.curvature(here.at[None], which)[0], lengths)
            there = _Point.of(problem, here.at + step, which)
            if there.is_usable and _is_better(there, here, lengths / penalty):
                here = there
                step = None
            else:
                step = step / 2
                is_lost_in_rounding = norms(step) < 1e-13 * norms(here.at)
                if is_lost_in_rounding:
                    break
    return here.at


def _newton_step(here: _Point, curvature: Array, lengths: Array) -> tuple[Array, float]:
    """Return Newton's step, and a penalty on the violations under which its direction is one of descent.

    The violations are measured in units of `lengths`.
    """
    eigenvalues, axes = np.linalg.eigh(curvature)
    # Where the likelihood is all but linear, a floor on the curvature keeps the step within reach of rounding.
    eigenvalues = np.maximum(np.abs(eigenvalues), 1e-8 * (1 + norms(here.gradient)))
    step = here.step(axes / np.sqrt(eigenvalues))
    cost = here.gradient @ step + eigenvalues @ (step @ axes) ** 2 / 2
    return step, float(2 * (max(cost, 0) / max(here.violation(lengths), 1e-6) + norms(here.gradient)))


def _is_better(there: _Point, here: _Point, units: Array) -> bool:
    """Say whether the objective plus the violations, in these `units`, is lower `there` than `here`."""
    change = there.loss + there.violation(units) - here.loss - here.violation(units)
    is_clearly_lower = change < -1e-6
    # Near the solution the objective drowns in rounding, but the residual still shows progress.
    return is_clearly_lower or (change < SAME_LOSS and there.residual < here.residual)
