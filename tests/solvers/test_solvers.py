from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

import orderstat as ost
from orderstat.solvers import kkt, polyhedron, qp
from orderstat.solvers.batch import Projector
from tests.helpers import random_cov


def random_problem(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 7)
    count, equalities = rng.integers(1, 2 * size), rng.integers(0, 2)
    matrix, inside = rng.normal(size=(count, size)), rng.normal(size=size)
    rhs = matrix @ inside - rng.exponential(size=count) * (np.arange(count) >= equalities)
    estimates = {f"b{i}": value for i, value in enumerate(rng.normal(0, 8, size))}
    return ost.from_estimates(estimates, random_cov(rng, size)), ost.Constraints(matrix, rhs, equalities)


@pytest.mark.parametrize("seed", range(40))
def test_three_solvers_agree_and_satisfy_the_kkt_conditions(seed):
    fit, constraints = random_problem(seed)
    first, *others = (fit.restrict(constraints, solver=name).params for name in ("quadprog", "cvxpy", "sqp"))
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-5)
    slack = constraints.matrix @ first - constraints.rhs
    binding = constraints.matrix[slack < 1e-8]
    gradient = np.linalg.solve(fit.cov, first - fit.params)
    multipliers = np.linalg.lstsq(binding.T, gradient)[0]
    assert slack.min() > -1e-9
    assert multipliers[constraints.n_equalities :].min(initial=0) > -1e-9
    np.testing.assert_allclose(binding.T @ multipliers, gradient, atol=1e-8)


def test_cvxpy_takes_over_when_quadprog_fails(monkeypatch):
    def fail(*_):
        raise ValueError("constraints are inconsistent, no solution")

    monkeypatch.setattr(qp.quadprog, "solve_qp", fail)
    fit = ost.from_estimates({"a": 2, "b": 0}, np.eye(2))
    np.testing.assert_allclose(fit.restrict("b > a").params, [1, 1])
    with pytest.raises(ost.ConvergenceError, match="solver='auto'"):
        fit.restrict("b > a", solver="quadprog")


@pytest.mark.parametrize(("point", "optimal"), [([1, 0], True), ([1, 0.1], False), ([0.9, 0], False), ([2, 0], False)])
def test_kkt_check_passes_only_the_optimum(point, optimal):
    point = np.array(point, dtype=float)
    assert (kkt.verified(point, point, point[:1] - 1, np.eye(1, 2), 0) is not None) == optimal


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("count", "rank", "equalities"), [(3, 3, 0), (6, 6, 2), (9, 4, 0), (7, 5, 1), (18, 18, 0), (40, 40, 3)]
)
def test_batched_projection_agrees_with_quadprog(count, rank, equalities, shared):
    rng = np.random.default_rng(count)
    rows = rng.normal(size=(1 if shared else 100, count, rank)) + np.eye(1, rank)
    each = np.broadcast_to(rows, (100, count, rank))
    values = np.einsum("bij,bj->bi", each, rng.normal(size=(100, rank)))
    multipliers = Projector(rows, equalities, count == rank, 100).multipliers(values)
    for draw_rows, value, weights in zip(each, values, multipliers, strict=True):
        np.testing.assert_allclose(
            weights @ draw_rows, qp.project(draw_rows, value, equalities, "quadprog").point[0], atol=1e-7
        )


@pytest.mark.parametrize("seed", range(60))
def test_reduction_describes_the_same_set_as_linear_programming(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-1, 2, (rng.integers(3, 9), 3)).astype(float)
    matrix = matrix[matrix.any(axis=1)]
    rhs, equal = rng.integers(-2, 2, len(matrix)) * (seed % 2), np.arange(len(matrix)) < (seed % 3 == 0)

    def lowest(objective, equalities, inequalities):
        return linprog(
            objective, -matrix[inequalities], -rhs[inequalities], matrix[equalities], rhs[equalities], bounds=(-99, 99)
        )

    units, row_scale = 10.0 ** rng.integers(-9, 10, 3), 10.0 ** rng.integers(-9, 10, len(matrix))
    scaled = matrix * units * row_scale[:, None], rhs * row_scale, equal
    if lowest(np.zeros(3), equal, ~equal).status == 2:
        with pytest.raises(polyhedron.Contradiction):
            polyhedron.reduce(*scaled)
        return
    found = polyhedron.reduce(*scaled)
    for direction in rng.normal(size=(4, 3)):
        assert lowest(direction, found.equalities, found.inequalities).fun == pytest.approx(
            lowest(direction, equal, ~equal).fun
        )
    for row in found.inequalities:  # each is needed, and can hold strictly
        assert lowest(matrix[row], found.equalities, [r for r in found.inequalities if r != row]).fun < rhs[row] - 1e-6
        assert -lowest(-matrix[row], equal, ~equal).fun > rhs[row] + 1e-6


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(("shape", "equalities"), [((2, 2), 0), ((2, 3), 1), ((3, 3), 0)])
def test_dependent_rows_are_projected_together_even_with_ties(shape, equalities, shared, monkeypatch):
    rng = np.random.default_rng(1)
    down, across = (np.diff(np.eye(size), axis=0) for size in shape)
    table = np.vstack([np.kron(down, np.eye(shape[1])), np.kron(np.eye(shape[0]), across)])
    rows = table * 10 ** rng.uniform(-1, 1, (1 if shared else 200, 1, table.shape[1]))
    means = rng.normal(size=(200, table.shape[1]))
    means[:100] = means[:100].round()
    values = means @ table.T
    monkeypatch.setattr("orderstat.solvers.batch.nonnegative_fit", None)  # no draw may be solved singly
    multipliers = Projector(rows, equalities, False, 10_000).multipliers(values)
    for draw_rows, value, weights in zip(np.broadcast_to(rows, (200, *table.shape)), values, multipliers, strict=True):
        np.testing.assert_allclose(
            weights @ draw_rows, qp.project(draw_rows, value, equalities, "quadprog").point[0], atol=1e-7
        )
        assert np.linalg.matrix_rank(draw_rows * (weights != 0)[:, None]) == np.count_nonzero(weights)


def test_draws_that_the_batch_cannot_solve_are_solved_singly(monkeypatch):
    rng = np.random.default_rng(2)
    rows = rng.normal(size=(1, 7, 4)) + np.eye(1, 4)
    values = rng.normal(size=(100, 4)) @ rows[0].T
    expected = Projector(rows, 0, False, 100).multipliers(values) @ rows[0]
    solve = Projector._solve
    monkeypatch.setattr(Projector, "_solve", lambda *arguments: 1.001 * solve(*arguments))
    np.testing.assert_allclose(Projector(rows, 0, False, 100).multipliers(values) @ rows[0], expected, atol=1e-9)


def is_solvable(weak, strict=()):
    """Fourier-Motzkin elimination in exact arithmetic, for rows `[a, b, c, constant]` that are >= 0, or > 0."""
    rows = [([Fraction(x) for x in row], is_strict) for system, is_strict in ((weak, 0), (strict, 1)) for row in system]
    for k in range(3):
        rows = [inequality for inequality in rows if inequality[0][k] == 0] + [
            ([x / up[k] - y / down[k] for x, y in zip(up, down, strict=True)], first or second)
            for up, first in rows
            for down, second in rows
            if up[k] > 0 > down[k]
        ]
    return all(row[3] > 0 if is_strict else row[3] >= 0 for row, is_strict in rows)


@pytest.mark.parametrize("block", range(4))
def test_logic_is_exact_with_constants_of_any_size(block):
    rng = np.random.default_rng(block)
    for _ in range(60):
        matrix = rng.integers(-1, 2, (rng.integers(4, 7), 3)).astype(float)
        matrix = matrix[matrix.any(axis=1)]
        rhs = rng.uniform(-9, 4, len(matrix)) * rng.choice([0, 1e-40, 1, 1, 1e6, 1e14, 1e99], len(matrix))
        equal = np.arange(len(matrix)) < block % 2
        rows = np.column_stack([matrix, -rhs])
        system = [*rows, *-rows[equal]]
        if not is_solvable(system):
            with pytest.raises(polyhedron.Contradiction):
                polyhedron.reduce(matrix, rhs, equal)
            continue
        found = polyhedron.reduce(matrix, rhs, equal)
        kept = [*rows[found.equalities + found.inequalities], *-rows[found.equalities]]
        assert not any(is_solvable(kept, [-row]) for row in system)  # nothing is lost
        assert not any(is_solvable(system, [-row]) for row in kept)  # and nothing is added
        assert is_solvable([*kept, *-np.array(kept)]) == found.is_cone


@pytest.mark.parametrize("far", ["1e14", "1e34", "1e100"])
def test_a_far_bound_changes_no_other_clause(far):
    fit = ost.from_estimates({"a": 1, "b": 2}, np.eye(2) / 100)
    assert fit.test(f"0 < a < 3; a < b < {far}").verdict == "established"
    with pytest.raises(ost.HypothesisError, match="a > 3"):
        fit.test(f"a > 3; a < 2; a < {far}")


@pytest.mark.parametrize("gap", 10.0 ** -np.arange(3, 14, 0.5))
def test_narrow_ranges_are_contradictions_ranges_or_points(gap):
    """Reversed bounds are refused, and a range is kept, unless they agree to about eleven digits."""
    matrix, no_equality = np.array([[1.0, 1], [-1, -1], [0, 1]]), np.zeros(3, dtype=bool)
    found = polyhedron.reduce(matrix, np.array([7, -7 * (1 + gap), 0]), no_equality)
    assert found.is_cone == bool(found.equalities)
    assert not (gap > 1e-10 and found.is_cone)
    assert not (gap < 1e-12 and not found.is_cone)
    if gap > 1e-11:
        with pytest.raises(polyhedron.Contradiction):
            polyhedron.reduce(matrix, np.array([7 * (1 + gap), -7, 0]), no_equality)
    if gap < 1e-12:
        assert polyhedron.reduce(matrix, np.array([7 * (1 + gap), -7, 0]), no_equality).equalities == [0]


def test_huge_constants_get_no_false_note_but_a_true_one():
    fit = ost.from_estimates({"a": 0, "b": 1}, np.eye(2))
    assert not any("only hold as equalities" in note for note in fit.test("a = 1; a > 0.5; b < 1e12").notes)
    with pytest.warns(ost.OrderstatWarning, match="standard errors from the data"):
        fit.restrict("a > 1e12; b > 2")
