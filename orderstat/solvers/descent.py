"""Projected gradient steps for many replications at once.

Problems are posed in whitened coordinates, where the objective is close to `|u|² / 2`, so a unit step is nearly
Newton's. Functions take a batch of points and the indices of the replications they belong to.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, apply, dots, norms, positive
from .batch import Projector
from .kkt import TOLERANCE, Solution

Function = Callable[[Array, Array], tuple[Array, Array]]

ROUGH_TOLERANCE = 4e-3
"""A rough solution is nearer than this, times one plus its length, to the exact one."""


def half_square(points: Array, _: Array) -> tuple[Array, Array]:
    """The objective of a minimum-distance estimate, with its gradient."""
    return norms(points) ** 2 / 2, points


@dataclass(frozen=True)
class Problem:
    """Minimise `objective` subject to `constraints >= 0`, the first `n_equalities` being `= 0`."""

    objective: Function
    constraints: Function
    n_equalities: int
    dimension: int
    noise: float = 0.0
    starts: Array | None = None
    """For each replication; by default the origin."""
    at_origin: tuple[Array, Array] | None = None
    """Every replication's constraints there, if they are known, and if the objective has its minimum there."""
    gradient: Callable[[Array, Array], Array] | None = None
    """The objective's, where it is cheaper on its own."""

    def slope(self, points: Array, which: Array) -> Array:
        return self.objective(points, which)[1] if self.gradient is None else self.gradient(points, which)

    def start(self, replication: int) -> Array:
        return np.zeros(self.dimension) if self.starts is None else np.array(self.starts[replication])


@dataclass
class _Paths:
    """The points that still move, and what each remembers of its last step."""

    index: Array
    points: Array
    damping: Array
    binding: Array
    last_step: Array
    last_length: Array
    last_target: Array
    is_steady: Array

    @classmethod
    def starting_at(cls, points: Array, n_inequalities: int) -> "_Paths":
        count = len(points)
        return cls(
            index=np.arange(count),
            points=points,
            damping=np.ones(count),
            binding=np.zeros((count, n_inequalities), dtype=bool),
            last_step=np.zeros_like(points),
            last_length=np.full(count, np.inf),
            last_target=np.zeros_like(points),
            is_steady=np.zeros(count, dtype=bool),
        )

    def keep(self, chosen: Array) -> "_Paths":
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        return _Paths(*(array.take(rows, axis=0) for array in vars(self).values()))

    def advance(self, step: Array) -> tuple[Array, Array]:
        """Take the step. Give its undamped length, and that as a share of the last one's."""
        length = norms(step) / self.damping
        rate = length / self.last_length
        # Steps that turn back without shrinking have overshot a curved boundary.
        is_swinging = (rate > 0.5) & (dots(step, self.last_step) < 0)
        # Otherwise they shrink geometrically, and the secant through the last two skips ahead (Anderson 1965).
        change = step - self.last_step
        secant = dots(change, step) / positive(dots(change, change))
        secant *= self.is_steady & ~is_swinging & (rate < 1) & (secant > -3)
        target = self.points + step
        self.points = target - secant[:, None] * (target - self.last_target)
        self.damping = np.where(is_swinging, 0.6 * self.damping, self.damping)
        self.is_steady = ~is_swinging
        self.last_step = step
        self.last_length = length
        self.last_target = target
        return length, rate


def descend(
    problem: Problem, starts: Array, which: Array, independent: bool, *, rounds: int, roughly: bool = False
) -> tuple[Solution, Array]:
    """Where each start leads, and whether it has come to rest there."""
    split = problem.n_equalities
    with np.errstate(all="ignore"):
        if problem.at_origin is not None and not starts.any():
            values, jacobian = (part[which] for part in problem.at_origin)
            gradient = starts
        else:
            values, jacobian = problem.constraints(starts, which)
            gradient = problem.slope(starts, which)
        found = Solution(starts.copy(), np.zeros(values.shape, dtype=bool), np.zeros(len(starts), dtype=int))
        done = np.zeros(len(starts), dtype=bool)
        paths = _Paths.starting_at(starts, values.shape[1] - split)

        for number in range(rounds):
            if number:
                values, jacobian = problem.constraints(paths.points, which[paths.index])
                gradient = problem.slope(paths.points, which[paths.index])
            descent = -paths.damping[:, None] * gradient
            linearised = values + apply(jacobian, descent)
            lengths = norms(jacobian)
            is_sound = np.isfinite(linearised) & (lengths > 1e-100)
            if not is_sound.all():
                is_sound = is_sound.all(axis=1)
                if not is_sound.any():
                    break
                paths = paths.keep(is_sound)
                descent, jacobian, linearised, lengths = (a[is_sound] for a in (descent, jacobian, linearised, lengths))
            try:
                projector = Projector(jacobian, split, independent, 1)
                multipliers = projector.multipliers(linearised, guess=paths.binding if number else None)
            except np.linalg.LinAlgError:
                break
            paths.binding = multipliers[:, split:] > 0
            correction = apply(jacobian.mT, multipliers)
            length, rate = paths.advance(descent + correction)

            tolerance = np.full(len(length), TOLERANCE)
            if roughly and number:  # at a steady rate, this step and all later ones add up to length / (1 - rate)
                tolerance = np.maximum(tolerance, ROUGH_TOLERANCE * (1 - rate))
            rests = length <= tolerance * (1 + norms(paths.points)) + problem.noise
            if rests.any():
                rows = np.flatnonzero(rests)
                draws = paths.index[rows]
                slack = (linearised[rows] + apply(jacobian[rows], correction[rows])) / lengths[rows]
                found.point[draws] = paths.points[rows]
                found.active[draws] = slack < 1e-9
                found.held[draws] = paths.binding[rows].sum(axis=1)
                done[draws] = True
                paths = paths.keep(~rests)
            if not len(paths.index):
                break
    return found, done
