"""Restricted estimates: the parameters that satisfy a hypothesis and fit the data best.

All problems are posed in whitened coordinates `u`, with `theta = estimate + root @ u`. That makes them
free of units, and keeps whatever the covariance holds fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..._arrays import Array, apply, as_divisor, independent_rows, norms, take
from ...errors import ConvergenceError, HypothesisError
from ...language.expressions import Rows
from ...language.hypothesis import Hypothesis
from ...solvers import qp, sqp
from ...solvers.batch import Projector
from ...solvers.descent import Problem, half_square
from ...solvers.kkt import Solution
from ..estimates import Estimates

SOLVERS = ("auto", "quadprog", "cvxpy", "sqp")
BATCH = "batch"
"""The solver of simulations: fast, and marks a failure with NaN instead of raising."""
ROUGH = "rough"
"""The solver of simulations that stops short of a nonlinear solution by up to `ROUGH_TOLERANCE`, to save time."""
BATCH_SOLVERS = (BATCH, ROUGH)
_Parameters = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Restriction:
    """The restricted estimates of each replication, with the solver's solution in whitened coordinates."""

    theta: Array
    distance: Array
    """The squared distance from the unrestricted estimates, in the metric of their covariance."""
    solution: Solution


def project(rows: Array, values: Array, hypothesis: Hypothesis, solver: str) -> Solution:
    """Return the projection on the hypothesis: the shortest whitened steps for which `values + rows @ step` holds."""
    split = hypothesis.n_equalities
    if solver not in BATCH_SOLVERS:
        return qp.project(rows[0], values[0], split, solver)
    multipliers = Projector(rows, split, hypothesis.independent, len(values)).multipliers(values)
    point = apply(rows.mT, multipliers)
    n_binding = np.count_nonzero(multipliers[:, split:] > 0, axis=1)
    if hypothesis.independent:
        return Solution(point, multipliers != 0, n_binding)
    is_zero = values + apply(rows, point) < 1e-9 * norms(rows)  # a dependent row can bind without a multiplier
    return Solution(point, is_zero, n_binding)


def restrict(estimates: Estimates, hypothesis: Hypothesis, by_likelihood: bool, solver: str) -> Restriction:
    """Return the restricted estimates, which minimise the distance from the estimates or maximise the likelihood."""
    estimates = estimates.dense()
    rows = hypothesis.rows
    if by_likelihood and rows.is_linear and estimates.likelihood.least_squares is not None:
        by_likelihood = bool(rows.matrix[:, ~estimates.likelihood.least_squares].any())
    quadratic = rows.is_linear and not by_likelihood
    if solver in ("quadprog", "cvxpy") and not quadratic:
        cause = (
            "this fit maximises a likelihood"
            if rows.is_linear
            else "the hypothesis is nonlinear in this model's parameters"
        )
        raise HypothesisError(f"solver={solver!r} solves quadratic programs, but {cause}. Use solver='auto'.")
    values, jacobian = rows(estimates.theta)
    holds = (values > 0).all(axis=1) & (not hypothesis.n_equalities)
    if holds.all() or (quadratic and solver != "sqp"):
        solution = project(jacobian @ estimates.root, values, hypothesis, solver)
    else:
        problem = _problem(estimates, hypothesis, by_likelihood, _rounding_error(estimates, jacobian[0]))
        if solver in BATCH_SOLVERS:
            rows_at_origin = np.broadcast_to(jacobian @ estimates.root, (*values.shape, problem.dimension))
            problem = replace(problem, at_origin=(values, rows_at_origin))
            solution = sqp.solve_many(problem, len(estimates), hypothesis.independent, roughly=solver == ROUGH)
            # Where the hypothesis holds no search is needed, and one fails if a ratio is infinite.
            solution.point[holds] = solution.active[holds] = solution.n_binding[holds] = 0
        else:
            solution = _search(problem, estimates, hypothesis)
    theta = estimates.theta + apply(estimates.root, solution.point)
    return Restriction(theta, norms(solution.point) ** 2, solution)


def _from_whitened(estimates: Estimates) -> _Parameters:
    """Return the function that takes whitened points, and the replications they belong to, back to the parameters."""
    latest: list[Array] = []

    def parameters(points: Array, which: Array) -> tuple[Array, Array]:
        """Return `theta` and `root` of these replications. The last `root` is kept, as indexing it is costly."""
        if not latest or not np.array_equal(latest[0], which):
            is_all = len(which) == len(estimates) and (np.diff(which) > 0).all()
            latest[:] = which.copy(), estimates.root if is_all else take(estimates.root, which)
        return estimates.theta[which] + apply(latest[1], points), latest[1]

    return parameters


def _problem(estimates: Estimates, hypothesis: Hypothesis, by_likelihood: bool, noise: float) -> Problem:
    """Pose the restricted fit for the solvers, in whitened coordinates.

    Its loss is half the squared distance from the estimates, or the fall of the log-likelihood from its maximum.
    """
    parameters = _from_whitened(estimates)

    def constraints(points: Array, which: Array) -> tuple[Array, Array]:
        theta, root = parameters(points, which)
        values, jacobian = hypothesis.rows(theta)
        return values, np.broadcast_to(jacobian @ root, (*values.shape, root.shape[2]))

    starts = np.zeros((len(estimates), estimates.root.shape[2]))
    if estimates.likelihood.start is not None and not hypothesis.rows.is_linear:
        starts = apply(np.linalg.pinv(estimates.root), estimates.likelihood.start - estimates.theta)
    problem = Problem(half_square, constraints, hypothesis.n_equalities, estimates.root.shape[2], noise, starts)
    if not by_likelihood or estimates.likelihood.function is None:
        return problem
    problem = replace(problem, has_linear_constraints=hypothesis.rows.is_linear)
    return _with_likelihood_loss(problem, estimates, parameters)


def _with_likelihood_loss(problem: Problem, estimates: Estimates, parameters: _Parameters) -> Problem:
    """Return the problem with the fall of the log-likelihood as its loss, and the information as its curvature."""
    likelihood = estimates.likelihood.function
    assert likelihood is not None

    @cache
    def peak() -> Array:
        return likelihood.evaluate(estimates.theta, np.arange(len(estimates)))[0]

    def minus_log_likelihood(points: Array, which: Array) -> tuple[Array, Array]:
        theta, root = parameters(points, which)
        value, gradient = likelihood.evaluate(theta, which)
        return -value, -apply(root.mT, gradient)

    def loss(points: Array, which: Array) -> tuple[Array, Array]:
        value, gradient = minus_log_likelihood(points, which)
        return peak()[which] + value, gradient

    return replace(
        problem,
        objective=loss,
        gradient=lambda points, which: minus_log_likelihood(points, which)[1],
        curvature=lambda points, which: likelihood.information(*parameters(points, which), which),
    )


def _rounding_error(estimates: Estimates, jacobian: Array) -> float:
    """Return the rounding error of the rows or the estimates, in standard errors: no solver can be more exact.

    An estimate that is all but fixed counts only through the rows, or it would excuse any violation.
    """
    size, root = np.abs(estimates.theta[0]), estimates.root[0]
    jacobian = np.nan_to_num(jacobian)
    with np.errstate(all="ignore"):
        of_rows = np.abs(jacobian) @ size / norms(jacobian @ root)
        of_estimates = size / norms(root)
    is_free = of_estimates < 1e8
    largest = np.append(of_rows[np.isfinite(of_rows)], of_estimates[is_free]).max(initial=0)
    return 1e-14 * float(largest)


def is_mild(estimates: Estimates, hypothesis: Hypothesis) -> bool:
    """Return whether the restricted fit is so near to a projection that one search from the estimates finds it."""
    return not hypothesis.rows.has_operations and estimates.likelihood.at_infinity is None


def _search(problem: Problem, estimates: Estimates, hypothesis: Hypothesis) -> Solution:
    """Solve the restricted problem of a single data set, from further starts if it may have several local optima."""
    if is_mild(estimates, hypothesis) and (quick := sqp.by_descent(problem, hypothesis.independent)) is not None:
        return quick
    try:
        first = sqp.solve_one(problem, [problem.start(0)])
    except ConvergenceError:
        if hypothesis.rows.is_linear:
            raise
        first = None
    if first is not None and not (hypothesis.rows.has_operations and first.point.any()):
        return first
    starts, local_solutions = _explored(problem, estimates, hypothesis, first)
    feasible, better = _improving(problem, first, starts, local_solutions)
    if first is not None and not better and not feasible:
        return first
    if first is None and not local_solutions and not feasible:
        raise ConvergenceError(
            "The search found no values at all that satisfy the nonlinear clauses. If there are some, multiply out any "
            "ratios, or use statistic='distance', which needs no search."
        )
    known = [] if first is None else list(first.point)
    return sqp.solve_one(problem, [*known, *better[:3], *feasible[:3]])


def _explored(
    problem: Problem, estimates: Estimates, hypothesis: Hypothesis, first: Solution | None
) -> tuple[Array, list[Array]]:
    """Return further starts, and the local solutions to which they lead."""
    theta = estimates.theta[0]
    root = estimates.root[0]
    starts = _further_starts(theta, root, hypothesis.rows, first)
    # All starts are followed at once and by distance alone; only what looks promising is then solved in earnest.
    local_solutions = sqp.local_solutions(
        replace(problem, objective=half_square, gradient=None), starts, hypothesis.independent
    )
    if first is not None and (denominators := hypothesis.rows.denominators):
        # Beyond a denominator's zero there is no nearest point. The statistics allow for that region separately.
        signs = np.sign(Rows.of(denominators)(estimates.theta)[0])

        def same_side(point: Array) -> bool:
            return bool((np.sign(Rows.of(denominators)((theta + root @ point)[None])[0]) == signs).all())

        local_solutions = list(filter(same_side, local_solutions))
        starts = starts[list(map(same_side, starts))]
    return starts, local_solutions


def _improving(
    problem: Problem, first: Solution | None, starts: Array, local_solutions: list[Array]
) -> tuple[list[Array], list[Array]]:
    """Return the feasible starts, and the local solutions, whose loss is clearly below that of the `first` solution."""
    which = np.zeros(1, dtype=int)
    with np.errstate(all="ignore"):
        height = np.inf if first is None else problem.objective(first.point, which)[0][0] - 1e-9
        finite_height = min(height, 1e100)
        clearly_lower = height - 1e-6 * abs(finite_height)
        feasible = [start for start in starts if sqp.has_lower_loss(problem, start, which, finite_height)]
        better = [point for point in local_solutions if problem.objective(point[None], which)[0][0] < clearly_lower]
    return feasible, better


def _further_starts(theta: Array, root: Array, rows: Rows, first: Solution | None) -> Array:
    """Return 16 whitened points, in opposite pairs, from which to look for a better solution than the `first`.

    The user's own products and ratios can have several local solutions. A better one would lie within the distance of
    the first, so the points lie just inside that ball, along the parameters which the hypothesis involves.
    """
    involved = (rows.magnitude(theta) + rows.magnitude(theta + norms(root))).any(axis=0)
    span = root[involved][independent_rows(root[involved])]
    radius = 2 + norms(theta[involved] / as_divisor(norms(root[involved]))) if first is None else norms(first.point[0])
    directions = np.random.default_rng(0).standard_normal((8, len(span))) @ np.linalg.qr(span.T)[0].T
    directions *= 0.95 * radius / norms(directions)[:, None]
    return np.vstack([directions, -directions])
