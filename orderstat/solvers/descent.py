"""Projected gradient steps for many replications at once.

Problems are posed in whitened coordinates, where the objective is close to `|u|² / 2`, so a unit step is nearly
Newton's. Functions take a batch of points and the indices of the replications they belong to.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array, apply, as_divisor, dots, norms
from .batch import Projector
from .kkt import TOLERANCE, Solution

Function = Callable[[Array, Array], tuple[Array, Array]]

ROUGH_TOLERANCE = 4e-3
"""How far a rough solution may lie from the exact one, as a multiple of one plus its length.

A larger value saves steps, but more simulated statistics then lie too near the observed one to tell their side.
"""
_RUNAWAY = 100
"""The length of a growing step at which a search is given up, over one plus the first point's distance.

So long a step shows that the objective is far from `|u|² / 2`. A smaller limit would hand more problems to the slower
searches.
"""


def half_square(points: Array, _: Array) -> tuple[Array, Array]:
    """Return `|u|² / 2`, the objective of a minimum-distance estimate, and its gradient."""
    return norms(points) ** 2 / 2, points


@dataclass(frozen=True)
class Problem:
    """Minimise `objective` subject to `constraints >= 0`, the first `n_equalities` being `= 0`."""

    objective: Function
    constraints: Function
    n_equalities: int
    dimension: int
    noise: float = 0.0
    """The rounding error of the objective and the constraints, in standard errors."""
    starts: Array | None = None
    """The starting point of each replication; by default the origin."""
    at_origin: tuple[Array, Array] | None = None
    """Each replication's constraint values and Jacobian at the origin, if known and the objective is least there."""
    gradient: Callable[[Array, Array], Array] | None = None
    """The objective's gradient, where that is cheaper without the objective's value."""
    curvature: Callable[[Array, Array], Array] | None = None
    """The objective's second derivatives, or their expectation, where they are not the identity."""
    has_linear_constraints: bool = False

    def slope(self, points: Array, which: Array) -> Array:
        """Return the objective's gradient at each point, by the cheapest way."""
        return self.objective(points, which)[1] if self.gradient is None else self.gradient(points, which)

    def start(self, replication: int) -> Array:
        return np.zeros(self.dimension) if self.starts is None else np.array(self.starts[replication])


class _Iterates:
    """The points that still move, and what each remembers of its last step. Every attribute has a row for each."""

    def __init__(self, points: Array, n_inequalities: int) -> None:
        count = len(points)
        self.index = np.arange(count)
        self.points = points
        self.damping: Array = np.ones(count)
        self.binding: Array = np.zeros((count, n_inequalities), dtype=bool)
        self.last_step = np.zeros_like(points)
        self.last_length: Array = np.full(count, np.inf)
        self.last_target = np.zeros_like(points)
        self.is_steady: Array = np.zeros(count, dtype=bool)
        self.first_distance: Array = np.zeros(count)

    def keep(self, chosen: Array) -> None:
        """Drop the points that are not chosen."""
        if not chosen.all():
            rows = np.flatnonzero(chosen)
            vars(self).update({name: array.take(rows, axis=0) for name, array in vars(self).items()})

    def advance(self, step: Array) -> tuple[Array, Array]:
        """Take the step. Return its undamped length, and the rate of convergence: that length over the last one."""
        length = norms(step) / self.damping
        rate = length / self.last_length
        # Steps that turn back without shrinking have overshot a curved boundary.
        is_oscillating = (rate > 0.5) & (dots(step, self.last_step) < 0)
        # Otherwise they shrink geometrically, so extrapolate from the last two (Anderson's 1965 acceleration).
        change = step - self.last_step
        secant = dots(change, step) / as_divisor(dots(change, change))
        may_extrapolate = self.is_steady & ~is_oscillating & (rate < 1) & (secant > -3)
        secant *= may_extrapolate
        target = self.points + step
        self.points = target - secant[:, None] * (target - self.last_target)
        self.damping = np.where(is_oscillating, 0.6 * self.damping, self.damping)
        self.is_steady = ~is_oscillating
        self.last_step = step
        self.last_length = length
        self.last_target = target
        return length, rate

    def scale(self, *, is_first: bool) -> Array:
        """Return one plus each point's distance from the origin, to which its tolerance is proportional.

        The distance after the first step is kept as a cap, so that a point which runs away cannot loosen its tolerance.
        """
        distance = norms(self.points)
        if is_first:
            self.first_distance = distance
        scale: Array = 1 + np.minimum(distance, self.first_distance)
        return scale


class _Trial(NamedTuple):
    """Each point's step down the gradient, and the values that the linearised constraints have after it."""

    step: Array
    values: Array
    jacobian: Array
    lengths: Array
    """The lengths of the Jacobian's rows."""

    def active(self, correction: Array, rows: Array) -> Array:
        """Mark the constraints that hold with equality after the `correction`, for the points in these `rows`."""
        slack = (self.values[rows] + apply(self.jacobian[rows], correction[rows])) / self.lengths[rows]
        is_active: Array = slack < 1e-9
        return is_active


def _down_the_gradient(iterates: _Iterates, values: Array, jacobian: Array, gradient: Array) -> _Trial | None:
    """Return the points' trial steps, and drop those whose constraints are undefined or flat; `None` if all are."""
    step = -iterates.damping[:, None] * gradient
    trial = _Trial(step, values + apply(jacobian, step), jacobian, norms(jacobian))
    has_slope = trial.lengths > 1e-100
    is_valid = np.isfinite(trial.values) & has_slope
    if is_valid.all():
        return trial
    is_kept = np.asarray(is_valid.all(axis=1))
    if not is_kept.any():
        return None
    iterates.keep(is_kept)
    return _Trial(*(part[is_kept] for part in trial))


def _at_starts(problem: Problem, starts: Array, which: Array) -> tuple[Array, Array, Array]:
    """Return the constraints' values and Jacobians, and the objective's gradients, at the starting points."""
    if problem.at_origin is not None and not starts.any():
        values, jacobian = (part[which] for part in problem.at_origin)
        return values, jacobian, starts  # the gradients are 0 there, like the starts
    values, jacobian = problem.constraints(starts, which)
    return values, jacobian, problem.slope(starts, which)


def descend(
    problem: Problem,
    starts: Array,
    which: Array,
    independent: bool,
    *,
    rounds: int,
    roughly: bool = False,
    exactness: float = TOLERANCE,
) -> tuple[Solution, Array]:
    """Return the points that projected gradient steps reach from these starts, and a mask of those that converged.

    Each round steps down the gradient, and projects on the linearised constraints. A point stops once its step is
    within the tolerance. It is given up if its constraints are undefined or flat, or if it runs away.
    """
    n_equalities = problem.n_equalities
    with np.errstate(all="ignore"):
        values, jacobian, gradient = _at_starts(problem, starts, which)
        solutions = Solution(starts.copy(), np.zeros(values.shape, dtype=bool), np.zeros(len(starts), dtype=int))
        done = np.zeros(len(starts), dtype=bool)
        iterates = _Iterates(starts, values.shape[1] - n_equalities)

        for iteration in range(rounds):
            is_first = iteration == 0
            if not is_first:
                values, jacobian = problem.constraints(iterates.points, which[iterates.index])
                gradient = problem.slope(iterates.points, which[iterates.index])
            trial = _down_the_gradient(iterates, values, jacobian, gradient)
            if trial is None:
                break

            # Project the end of the trial step back on the linearised constraints.
            try:
                projector = Projector(trial.jacobian, n_equalities, independent, 1)
                multipliers = projector.multipliers(trial.values, guess=None if is_first else iterates.binding)
            except np.linalg.LinAlgError:
                break
            iterates.binding = multipliers[:, n_equalities:] > 0
            correction = apply(trial.jacobian.mT, multipliers)
            length, rate = iterates.advance(trial.step + correction)

            # Record the points that have converged, and go on with those that have not run away.
            tolerance = np.full(len(length), exactness)
            if roughly and not is_first:  # at a steady rate, this step and all later ones add up to length / (1 - rate)
                tolerance = np.maximum(tolerance, ROUGH_TOLERANCE * (1 - rate))
            converged = length <= tolerance * iterates.scale(is_first=is_first) + problem.noise
            if converged.any():
                rows = np.flatnonzero(converged)
                draws = iterates.index[rows]
                solutions.point[draws] = iterates.points[rows]
                solutions.active[draws] = trial.active(correction, rows)
                solutions.n_binding[draws] = iterates.binding[rows].sum(axis=1)
                done[draws] = True
            has_run_away = (rate > 1) & (length > _RUNAWAY * (1 + iterates.first_distance))
            iterates.keep(~converged & ~has_run_away)
            if not len(iterates.index):
                break
    return solutions, done
