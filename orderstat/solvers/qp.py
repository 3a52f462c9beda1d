"""The nearest point of a polyhedron: minimise `|u|` subject to `values + rows @ u >= 0`."""

import warnings

import numpy as np
import quadprog

from .._arrays import Array, as_divisor, norms, qr
from ..errors import ConvergenceError
from .kkt import Solution, verified


def project(rows: Array, values: Array, n_equalities: int, solver: str = "auto") -> Solution:
    """Return the verified nearest point of one polyhedron, whose first `n_equalities` rows are equalities."""
    lengths = as_divisor(norms(rows))
    rows, values = rows / lengths[:, None], values / lengths
    violation = max(np.abs(values[:n_equalities]).max(initial=0), -values.min())
    if violation == 0:
        return Solution(np.zeros((1, rows.shape[1])), (values == 0)[None], np.zeros(1, dtype=int))
    # The answer lies in the span of the rows, and scales with the values.
    basis, reduced = qr(rows.T)
    for name in ("quadprog", "cvxpy") if solver == "auto" else (solver,):
        for candidate in _SOLVERS[name](reduced.T, values / violation, n_equalities):
            point = basis @ candidate * violation
            # Here the point is the gradient too, so the first-order conditions are about an angle, at any length.
            solution = verified(point, point, values + rows @ point, rows, n_equalities, distance=float(norms(point)))
            if solution is not None:
                return solution
    raise ConvergenceError(
        f"The restricted estimate was not found (solver={solver!r}). The constraints may be nearly "
        "dependent: remove clauses that almost repeat each other"
        + ("." if solver == "auto" else ", or use solver='auto'.")
    )


def _on_face(rows: Array, values: Array, active: Array) -> Array:
    """Return the shortest `u` at which the active rows are exactly 0."""
    return np.asarray(np.linalg.lstsq(rows[active], -values[active], rcond=1e-12)[0])


def _quadprog(rows: Array, values: Array, n_equalities: int) -> list[Array]:
    """Return candidate solutions by Goldfarb and Idnani's (1983) dual active-set method; none if it fails."""
    count, size = rows.shape
    # Where more rows meet than there are dimensions, the method can cycle. Distinct, tiny
    # relaxations break such ties; solving on the face found removes them again.
    relaxed = values + 1e-12 * (np.arange(count) >= n_equalities) * (2 + np.sin(np.arange(count)))
    try:
        point, *_, active_rows = quadprog.solve_qp(np.eye(size), np.zeros(size), rows.T.copy(), -relaxed, n_equalities)
    except ValueError:  # its only report of failure
        return []
    active = np.arange(count) < n_equalities
    active[active_rows[active_rows > 0] - 1] = True  # indices count from 1
    return [_on_face(rows, values, active), point]


def _cvxpy(rows: Array, values: Array, n_equalities: int) -> list[Array]:
    """Return candidate solutions by Clarabel's interior-point method; none if it fails."""
    import cvxpy

    point = cvxpy.Variable(rows.shape[1])
    equal = np.arange(len(rows)) < n_equalities
    constraints = [rows[equal] @ point + values[equal] == 0] if equal.any() else []
    if not equal.all():
        constraints.append(rows[~equal] @ point + values[~equal] >= 0)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(point) / 2), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate answer is judged by the KKT check
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    except cvxpy.SolverError:
        return []
    if problem.status not in ("optimal", "optimal_inaccurate"):
        return []
    # An interior-point answer stops short of the boundary: finish on the face it approaches.
    active = equal.copy()
    if not equal.all():
        active[~equal] = constraints[-1].dual_value > (rows @ point.value + values)[~equal]
    return [_on_face(rows, values, active), point.value]


_SOLVERS = {"quadprog": _quadprog, "cvxpy": _cvxpy}
