"""The logic of a system `matrix @ x >= rhs`: what is implied, forced to be equal, or contradictory.

By Farkas' lemma each question asks whether a row is a non-negative combination of others, once the
constants are a column of their own and the true statement `1 >= 0` is one more row.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, independent_rows, indices, norms, positive
from .kkt import nonnegative_fit, orthogonal_to

_TOLERANCE = 1e-11
MOST_ENTANGLED = 100_000
"""The limit on rows times parameters among the linearly dependent rows."""


class TooEntangled(Exception):
    """The search for implied rows would take minutes."""


class Contradiction(Exception):
    """The rows with these indices have no common solution."""

    def __init__(self, rows: list[int]) -> None:
        super().__init__(rows)
        self.rows = rows


@dataclass(frozen=True)
class Reduction:
    """Indices of the rows that describe the same set without redundancy."""

    equalities: list[int]
    inequalities: list[int]
    basis: list[int]
    """Independent rows that span all the others, equalities first."""
    is_cone: bool
    """Whether all rows can be 0 at once."""


def equilibrate(matrix: Array) -> Array:
    """Scale rows and columns so that the result is the same in any units (least squares on the logs)."""
    present = matrix != 0
    logs = np.log(np.abs(matrix), where=present, out=np.zeros(matrix.shape))
    counts = np.maximum(present.sum(axis=1), 1)
    shares = present / counts[:, None]
    system = np.diag(present.sum(axis=0)) - present.T @ shares
    columns = np.linalg.lstsq(system, logs.sum(axis=0) - logs.sum(axis=1) @ shares, rcond=1e-12)[0]
    scaled = np.where(present, logs - columns, -np.inf)
    largest = np.where(present.any(axis=1), scaled.max(axis=1), 0)
    return np.asarray(np.sign(matrix) * np.exp(scaled - largest[:, None]))


def reduce(matrix: Array, rhs: Array, equal: Array, *, balanced: bool = False) -> Reduction:
    """Drop implied rows and find hidden equalities. `balanced` says the columns share one scale."""
    matrix = matrix[:, matrix.any(axis=0)]
    order = [int(row) for row in np.argsort(~equal, kind="stable")]
    if len(independent_rows(matrix, 1e-4)) == len(matrix):
        return Reduction(order[: equal.sum()], order[equal.sum() :], order, True)
    if balanced:
        constants = np.abs(rhs / norms(matrix))[rhs != 0]
        rows = np.column_stack([matrix, -rhs / (np.exp(np.log(constants).mean()) if rhs.any() else 1)])
    else:
        rows = equilibrate(np.column_stack([matrix, -rhs]))
    rows = rows / norms(rows)[:, None]
    # A row that is part of no linear dependence can be anything, so it neither follows nor conflicts.
    left, singular, _ = np.linalg.svd(rows[:, :-1] / norms(rows[:, :-1])[:, None])
    entangled = indices(norms(left[:, (singular > 1e-8).sum() :]) > 1e-13)
    core = rows[entangled][:, np.append(rows[entangled, :-1].any(axis=0), True)]
    if core.size > MOST_ENTANGLED:
        raise TooEntangled
    if entangled and not _feasible(core, equal[entangled]):
        raise Contradiction([entangled[row] for row in _smallest_conflict(core, equal[entangled])])
    hidden, implied = ([entangled[row] for row in part] for part in _redundancy(core, equal[entangled]))
    equalities = _independent(rows, [row for row in order if equal[row]] + hidden)
    inequalities = [row for row in order if not equal[row] and row not in hidden and row not in implied]
    basis = _independent(rows[:, :-1], equalities + inequalities)
    is_cone = len(_independent(rows, equalities + inequalities)) == len(basis)
    return Reduction(equalities, inequalities, basis, is_cone)


def _redundancy(rows: Array, equal: Array) -> tuple[list[int], list[int]]:
    """The inequalities that can only hold as equalities, and those that the rest imply."""
    if not equal.any() and (in_order := _implied_in_an_order(rows)) is not None:
        return [], in_order
    equalities, free = _independent(rows, indices(equal)), indices(~equal)
    hidden = [row for row in free if _in_cone(rows, -rows[row], equalities, free)]
    equalities, implied = _independent(rows, equalities + hidden), []
    free = [row for row in free if row not in hidden]
    for row in free[::-1]:  # of two equivalent rows, the first stays
        if _in_cone(rows, rows[row], equalities, [other for other in free if other != row]):
            free.remove(row)
            implied.append(row)
    return hidden, implied


def _implied_in_an_order(rows: Array) -> list[int] | None:
    """If each row says that one parameter is above another, without circles, the graph answers far sooner."""
    if (
        not len(rows)
        or rows[:, -1].any()
        or ((rows != 0).sum(axis=1) != 2).any()
        or np.abs(rows.sum(axis=1)).max() > 1e-13
    ):
        return None
    edges = list(zip(rows.argmin(axis=1).tolist(), rows.argmax(axis=1).tolist(), strict=True))
    direct = np.zeros((rows.shape[1],) * 2)
    direct[tuple(np.transpose(edges))] = 1
    reach = direct
    while (longer := np.sign(reach + reach @ reach)).sum() > reach.sum():
        reach = longer
    if np.trace(reach):
        return None
    by_detour = direct @ reach
    return [row for row, edge in enumerate(edges) if by_detour[edge] or edges.index(edge) < row]


def _independent(rows: Array, among: list[int]) -> list[int]:
    return [among[index] for index in independent_rows(rows[among], _TOLERANCE)]


def _in_cone(rows: Array, target: Array, equalities: list[int], inequalities: list[int]) -> bool:
    truth = np.eye(1, rows.shape[1], rows.shape[1] - 1)
    generators = orthogonal_to(rows[equalities], np.vstack([rows[inequalities], truth]))
    target = orthogonal_to(rows[equalities], target)
    # What the equalities leave of a row that they imply is rounding error, not a direction.
    generators = generators[norms(generators) > _TOLERANCE]
    weights, miss = nonnegative_fit(generators / positive(norms(generators))[:, None], target)
    # Huge weights can build anything from the rounding error of two opposite rows.
    return bool(miss <= _TOLERANCE and weights.max(initial=0) < 10 / _TOLERANCE)


def _feasible(rows: Array, equal: Array) -> bool:
    falsehood = -np.eye(rows.shape[1])[-1]
    equalities = _independent(rows, indices(equal))
    return not _in_cone(rows, falsehood, equalities, indices(~equal))


def _smallest_conflict(rows: Array, equal: Array) -> list[int]:
    kept = list(range(len(rows)))
    for row in kept[::-1]:
        rest = [other for other in kept if other != row]
        if rest and not _feasible(rows[rest], equal[rest]):
            kept = rest
    return kept
