"""Constrained minimisation: verified for one replication, and quick for many."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from .._arrays import Array, as_divisor, norms
from ..errors import ConvergenceError
from .descent import Problem, descend
from .kkt import TOLERANCE, Solution, verified, violations
from .line_search import newton_steps
from .qp import project

NOT_FOUND = (
    "The search for the restricted estimates did not converge from any start, so nothing is computed from it. Use "
    "statistic='distance', which needs no search."
)
_PATIENCE = 30
"""The iterations for which SLSQP may come no nearer to a feasible point.

Fewer would give up on slow searches, and more would delay the refusal of an impossible hypothesis.
"""
_STALLED_SHARE = 0.99
"""The share of its violation above which SLSQP has come no nearer in those iterations, as a rule of thumb."""
_NEARLY_FEASIBLE = 1e-3
"""The scaled violation up to which SLSQP is left to go on, however slowly, as a rule of thumb."""
_QUICK_ROUNDS = 20
"""The projected steps that `by_descent` tries. More would solve more problems, but delay SLSQP where they fail."""

Scaled = Callable[[bytes], tuple[Array, Array]]
"""A function from the bytes of a point to the constraints' values and Jacobian, on the scale of SLSQP's search."""


class _Stuck(Exception):
    """SLSQP has stopped coming nearer to a feasible point."""


class _Check:
    """Verifies points of one replication's problem. Its scale comes from the estimates, and never from the point."""

    def __init__(self, problem: Problem, which: Array, starts: Sequence[Array] = ()) -> None:
        self._problem = problem
        self._which = which
        origin = np.zeros(problem.dimension)
        values, jacobian = (part[0] for part in problem.constraints(origin[None], which))
        self._sizes = np.abs(values) + norms(jacobian)
        self.projection = origin
        """The nearest point of the linearised constraints."""
        if np.isfinite(self._sizes).all() and jacobian.any(axis=1).all():
            with suppress(ConvergenceError):
                self.projection = project(jacobian, values, problem.n_equalities, "quadprog").point[0]
        feasible = [point for point in (self.projection, *starts) if self.is_feasible(point, 1e-12)]
        losses = [problem.objective(point[None], which)[0][0] for point in feasible]
        self._known_loss = float(np.nanmin([np.inf, *losses]))

    def is_feasible(self, point: Array, tolerance: float = TOLERANCE) -> bool:
        """Say whether the constraints hold, judged by their size at the estimates: far out, one may flatten."""
        values = self._problem.constraints(point[None], self._which)[0][0]
        missed = violations(values, self._problem.n_equalities)
        return bool(np.isfinite(missed).all() and not (missed > (tolerance + self._problem.noise) * self._sizes).any())

    def __call__(self, point: Array) -> Solution | None:
        """Return the point as a solution if it is a verified optimum, and otherwise `None`."""
        problem = self._problem
        if not self.is_feasible(point):
            return None
        loss, gradient = problem.objective(point[None], self._which)
        values, jacobian = problem.constraints(point[None], self._which)
        return verified(
            point,
            gradient[0],
            values[0],
            jacobian[0],
            problem.n_equalities,
            distance=float(min(norms(point), norms(self.projection))),
            noise=problem.noise,
            loss=loss[0],
            known_loss=self._known_loss,
        )


def solve_one(problem: Problem, starts: Sequence[Array], replication: int = 0) -> Solution:
    """Return the best verified solution that these starts lead to.

    If they lead to none, search from the nearest point of the linearised constraints.
    """
    which = np.array([replication])
    with np.errstate(all="ignore"):
        check = _Check(problem, which, starts)
        solutions = [solution for start in starts if (solution := _solve_from(problem, start, which, check))]
        if solutions:
            return min(solutions, key=lambda solution: problem.objective(solution.point, which)[0][0])
        search = _slsqp if problem.curvature is None else newton_steps
        end = search(problem, check.projection, which)
        if retried := check(end) or check(_projected_gradient(problem, end, which, 1.0, 15)):
            return retried
    raise ConvergenceError(NOT_FOUND)


def by_descent(problem: Problem, independent: bool) -> Solution | None:
    """Return the first replication's verified solution if a few projected steps reach it, and otherwise `None`.

    Such steps cost far less than SLSQP's.
    """
    which = np.zeros(1, dtype=int)
    solution, converged = descend(
        problem, problem.start(0)[None], which, independent, rounds=_QUICK_ROUNDS, exactness=1e-9
    )
    if not converged[0]:
        return None
    with np.errstate(all="ignore"):
        return _Check(problem, which)(solution.point[0])


def has_lower_loss(problem: Problem, point: Array, which: Array, best_loss: float) -> bool:
    """Say whether `point` is feasible and has a loss below `best_loss`, which is then only a local minimum."""
    feasible = not problem.n_equalities and (problem.constraints(point[None], which)[0] >= 0).all()
    rounding = 1e-6 * (1 + best_loss)
    return bool(feasible and problem.objective(point[None], which)[0][0] < best_loss - rounding)


def _solve_from(problem: Problem, start: Array, which: Array, check: _Check) -> Solution | None:
    """Try one search after another from a start, and return the first verified solution, or `None`."""
    solution = check(start)
    # SLSQP learns the curvature of constraints too, so it is the better search where they have any.
    if solution is None and problem.curvature is not None and problem.has_linear_constraints:
        solution = check(newton_steps(problem, start, which))
    if solution is not None:
        return solution
    # SLSQP's status is not consulted: it often reports a failed line search at the optimum, and
    # success short of it. Steps that use gradients alone finish the job, and the check decides.
    point = _slsqp(problem, start, which)
    return (
        check(_projected_gradient(problem, point, which, 1.0, 15))
        or check(point)
        or check(_projected_gradient(problem, point, which, 0.3, 300))
        or check(_projected_gradient(problem, start, which, 0.3, 300))
        # A sharply bent constraint throws gradient steps off, and then SLSQP has to go all the way.
        or check(_slsqp(problem, start, which, tolerance=1e-15))
    )


def _slsqp(problem: Problem, start: Array, which: Array, tolerance: float = 1e-9) -> Array:
    """Return the unverified point at which SciPy's SLSQP, Kraft's (1988) sequential quadratic programming, ends.

    With a stricter `tolerance` than the default it often stalls in its line search, which is slow.
    """
    values, jacobian = problem.constraints(start[None], which)
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        return start
    lengths = as_divisor(norms(jacobian[0]))
    # SLSQP's tolerance is absolute, so work on the scale of the violation.
    unit = max(1.0, float((violations(values[0], problem.n_equalities) / lengths).max()))

    def objective(point: Array) -> tuple[float, Array]:
        """Return the scaled objective and its gradient, or a high plateau where it is undefined."""
        value, gradient = problem.objective(unit * point[None], which)
        if not np.isfinite(value[0]):
            return 1e10, np.zeros_like(point)
        return float(value[0]) / unit**2, gradient[0] / unit

    @lru_cache(maxsize=1)  # SLSQP asks for values and Jacobians of both kinds of row separately
    def scaled(point: bytes) -> tuple[Array, Array]:
        values, jacobian = problem.constraints(unit * np.frombuffer(point)[None], which)
        return values[0] / lengths / unit, jacobian[0] / lengths[:, None]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            search = minimize(
                objective,
                start / unit,
                jac=True,
                method="SLSQP",
                constraints=_slsqp_constraints(scaled, problem.n_equalities, len(lengths)),
                callback=_stop_when_stuck(scaled, problem.n_equalities),
                options={"ftol": tolerance, "maxiter": 200},
            )
        except _Stuck:
            return start
    return np.asarray(search.x * unit)


def _slsqp_constraints(scaled: Scaled, n_equalities: int, n_rows: int) -> list[dict[str, object]]:
    """Return the equalities and the inequalities, where there are any, in the form that SciPy takes."""

    def of_kind(kind: str, part: slice) -> dict[str, object]:
        """Return the rows in `part` as SciPy's constraint of this kind."""
        return {
            "type": kind,
            "fun": lambda point: scaled(point.tobytes())[0][part],
            "jac": lambda point: scaled(point.tobytes())[1][part],
        }

    constraints = []
    if n_equalities:
        constraints.append(of_kind("eq", slice(n_equalities)))
    if n_rows > n_equalities:
        constraints.append(of_kind("ineq", slice(n_equalities, None)))
    return constraints


def _stop_when_stuck(scaled: Scaled, n_equalities: int) -> Callable[[Array], None]:
    """Return a callback that stops SLSQP where nothing is feasible, since it would use all its iterations."""
    least_violations = [np.inf]

    def callback(point: Array) -> None:
        """Raise `_Stuck` once the violations cease to fall."""
        violation = violations(scaled(point.tobytes())[0], n_equalities).max()
        least_violations.append(min(least_violations[-1], violation))
        earlier = least_violations[max(len(least_violations) - 1 - _PATIENCE, 0)]
        if least_violations[-1] > max(_STALLED_SHARE * earlier, _NEARLY_FEASIBLE):
            raise _Stuck

    return callback


def _projected_gradient(problem: Problem, point: Array, which: Array, damping: float, rounds: int) -> Array:
    """Return the unverified point after damped gradient steps, each projected on the linearised constraints."""
    for _ in range(rounds):
        target = point - damping * problem.objective(point[None], which)[1][0]
        values, jacobian = (part[0] for part in problem.constraints(point[None], which))
        linearised = values + jacobian @ (target - point)
        if not (np.isfinite(linearised).all() and jacobian.any(axis=1).all()):
            break
        try:
            step = target + project(jacobian, linearised, problem.n_equalities, "quadprog").point[0] - point
        except ConvergenceError:
            break
        point = point + step
        has_converged = norms(step) <= 1e-9 * damping * (1 + norms(point)) + problem.noise
        if has_converged:
            break
    return point


def solve_many(problem: Problem, draws: int, independent: bool, *, roughly: bool = False) -> Solution:
    """Solve all replications by linearising and projecting. Those that fail get a point of NaN."""
    starts = np.zeros((draws, problem.dimension)) if problem.starts is None else problem.starts
    solutions, converged = descend(problem, starts, np.arange(draws), independent, rounds=150, roughly=roughly)
    for draw in np.flatnonzero(~converged):
        try:
            solution = solve_one(problem, [problem.start(int(draw))], int(draw))
        except ConvergenceError:
            solutions.point[draw] = np.nan
        else:
            solutions.point[draw] = solution.point[0]
            solutions.active[draw] = solution.active[0]
            solutions.n_binding[draw] = solution.n_binding[0]
    return solutions


def local_solutions(problem: Problem, starts: Array, independent: bool) -> list[Array]:
    """Return the distinct, unverified points that these starts lead to in the first replication, nearest first."""
    solutions, converged = descend(problem, starts, np.zeros(len(starts), dtype=int), independent, rounds=60)
    distinct: list[Array] = []
    for point in sorted(solutions.point[converged], key=lambda point: float(norms(point))):
        is_new = all(norms(point - earlier) > 1e-3 * (1 + norms(point)) for earlier in distinct)
        if is_new:
            distinct.append(point)
    return distinct
