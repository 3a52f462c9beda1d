"""The logic of a system `matrix @ x >= rhs`: what is implied, forced to be equal, or contradictory.

By Farkas' lemma each question asks whether a row is a non-negative combination of others, once the
constants are a column of their own and the true statement `1 >= 0` is one more row.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, independent_rows, indices, norms
from .kkt import nonnegative_fit, orthogonal_to

_TOLERANCE = 1e-11
"""The distance within which a unit row counts as a combination of others: about 11 equal digits."""
_BAND = 1e4
"""The largest ratio of constants that share one scale. Wider bands need fewer proofs, but blur small constants."""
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


def equilibrate(matrix: Array, constants: Array) -> tuple[Array, Array]:
    """Scale rows and columns free of units, by a least-squares fit of `log |a_ij| = row_i + column_j`.

    The constants follow their rows, but have no say: one huge bound must not distort the directions.
    """
    present = matrix != 0
    logs = np.log(np.abs(matrix), where=present, out=np.zeros(matrix.shape))
    counts = np.maximum(present.sum(axis=1), 1)
    shares = present / counts[:, None]
    system = np.diag(present.sum(axis=0)) - present.T @ shares
    columns = np.linalg.lstsq(system, logs.sum(axis=0) - logs.sum(axis=1) @ shares, rcond=1e-12)[0]
    scaled = np.where(present, logs - columns, -np.inf)
    largest = np.where(present.any(axis=1), scaled.max(axis=1), 0)
    return np.sign(matrix) * np.exp(scaled - largest[:, None]), constants * np.exp(np.clip(-largest, -460, 460))


def reduce(matrix: Array, rhs: Array, equal: Array, *, balanced: bool = False) -> Reduction:
    """Drop implied rows and find hidden equalities. `balanced` says the columns share one scale."""
    matrix = matrix[:, matrix.any(axis=0)]
    order = [int(row) for row in np.argsort(~equal, kind="stable")]
    is_clearly_independent = len(independent_rows(matrix, 1e-4)) == len(matrix)
    if is_clearly_independent:
        return Reduction(order[: equal.sum()], order[equal.sum() :], order, is_cone=True)
    if not balanced:
        matrix, rhs = equilibrate(matrix, rhs)
    rows = with_unit_directions(matrix, rhs)
    directions = rows[:, :-1]
    # A row that is part of no linear dependence can be anything, so it neither follows nor conflicts.
    left, singular, _ = np.linalg.svd(directions)
    rank = (singular > 1e-8).sum()
    is_in_a_dependence = norms(left[:, rank:]) > 1e-13
    dependent = indices(is_in_a_dependence)
    core = rows[dependent][:, np.append(directions[dependent].any(axis=0), True)]
    if core.size > MOST_ENTANGLED:
        raise TooEntangled
    if dependent and not _feasible(core, equal[dependent]):
        raise Contradiction([dependent[row] for row in _irreducible_conflict(core, equal[dependent])])
    hidden, implied = ([dependent[row] for row in part] for part in _redundancy(core, equal[dependent]))
    equalities = _independent(directions, [row for row in order if equal[row]] + hidden)
    inequalities = [row for row in order if not equal[row] and row not in hidden and row not in implied]
    basis = _independent(directions, equalities + inequalities)
    is_cone = not rhs.any() or zero_with(rows[basis], rows[inequalities], _TOLERANCE / 2).all()
    return Reduction(equalities, inequalities, basis, bool(is_cone))


def zero_with(basis: Array, rows: Array, tolerance: float) -> Array:
    """Mark the rows that are 0 wherever all rows of `basis` are.

    Each row is a direction of unit length, followed by its constant.
    """
    mixtures = np.linalg.lstsq(basis[:, :-1].T, rows[:, :-1].T, rcond=None)[0].T
    is_spanned = norms(mixtures @ basis[:, :-1] - rows[:, :-1]) < 1e-9
    mixtures[np.abs(mixtures) < _TOLERANCE] = 0
    miss = np.abs(mixtures @ basis[:, -1] - rows[:, -1])
    involved = np.abs(mixtures) @ np.abs(basis[:, -1]) + np.abs(rows[:, -1])
    return np.asarray(is_spanned & (miss <= tolerance * involved))


def with_unit_directions(matrix: Array, rhs: Array) -> Array:
    """Return `matrix @ x >= rhs` as rows `[direction, constant]` of `direction @ x + constant >= 0`."""
    return np.asarray(np.column_stack([matrix, -rhs]) / norms(matrix)[:, None])


def _redundancy(rows: Array, equal: Array) -> tuple[list[int], list[int]]:
    """Return the inequalities that can only hold as equalities, and those that the rest imply."""
    if not equal.any() and (in_order := _implied_in_an_order(rows)) is not None:
        return [], in_order
    equalities = indices(equal)
    free = indices(~equal)
    hidden = [row for row in free if _implies(rows, -rows[row], equalities, free)]
    equalities += hidden
    free = [row for row in free if row not in hidden]
    implied = []
    for row in free[::-1]:  # of two equivalent rows, the first stays
        if _implies(rows, rows[row], equalities, [other for other in free if other != row]):
            free.remove(row)
            implied.append(row)
    return hidden, implied


def _are_differences(rows: Array) -> bool:
    """Say whether there are rows, and each is the difference of two parameters, without a constant."""
    if not len(rows) or rows[:, -1].any():
        return False
    if ((rows != 0).sum(axis=1) != 2).any():
        return False
    has_nonzero_sum = np.abs(rows.sum(axis=1)).max() > 1e-13
    return not has_nonzero_sum


def _implied_in_an_order(rows: Array) -> list[int] | None:
    """Return the rows outside the transitive reduction of a partial order; `None` if the rows form no such order.

    This is far quicker than a proof for each row.
    """
    if not _are_differences(rows):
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
    """Return the earliest of the indices `among` whose rows are linearly independent."""
    return [among[index] for index in independent_rows(rows[among], _TOLERANCE)]


def _implies(rows: Array, target: Array | None, equalities: list[int], inequalities: list[int]) -> bool:
    """Say whether these rows imply the target, or, without a target, a contradiction.

    Beside a constant of 1e20, those of 2 and 3 both look like 0. So the constants are admitted band by band, from the
    smallest up, and a proof counts only in the band of the largest constant that it uses.
    """
    sizes = np.abs(rows[:, -1])
    target_size = 0.0 if target is None else abs(target[-1])
    falsehood = -np.eye(rows.shape[1])[-1]
    # A narrow contradiction needs large weights, whose rounding error is no miss.
    rounding = 1e-14 if target is None else 0.0
    bands = [(low, high) for low, high in _bands(sizes) if high >= target_size]
    for number, (low, high) in enumerate(bands):
        unit = np.append(np.ones(rows.shape[1] - 1), np.sqrt(low) * np.sqrt(high))
        equal = [row for row in equalities if sizes[row] <= high]
        unequal = [row for row in inequalities if sizes[row] <= high]
        goal = falsehood if target is None else _unit_length(target / unit)
        used = _farkas_certificate(_unit_length(rows[equal + unequal] / unit), len(equal), goal, rounding)
        if used is not None and (number == 0 or (sizes[equal + unequal][used] >= low).any()):
            return True
    return False


def _bands(sizes: Array) -> list[tuple[float, float]]:
    """Group the constants' sizes so that one scale serves each group, and return each one's smallest and largest."""
    bands = []
    left = np.unique(sizes[sizes > 0])
    while len(left):
        within = left <= _BAND * left[0]
        bands.append((left[0], left[within][-1]))
        left = left[~within]
    return bands or [(1.0, 1.0)]


def _unit_length(rows: Array) -> Array:
    return np.asarray(rows / norms(rows)[..., None])


def _farkas_certificate(rows: Array, n_equalities: int, target: Array, rounding: float) -> Array | None:
    """Mark the rows in a combination that gives the target; return `None` if there is no such combination.

    The inequalities' weights are non-negative. The combination may miss by `rounding` times its largest weight.
    """
    equalities = _independent(rows, list(range(n_equalities)))
    truth = np.eye(1, rows.shape[1], rows.shape[1] - 1)
    inequalities = np.vstack([rows[n_equalities:], truth])
    generators = orthogonal_to(rows[equalities], inequalities)
    lengths = norms(generators)
    # What the equalities leave of a row that they imply is rounding error, not a direction.
    is_real = lengths > _TOLERANCE
    unit_weights, miss = nonnegative_fit(_unit_length(generators[is_real]), orthogonal_to(rows[equalities], target))
    largest = unit_weights.max(initial=0)
    # Huge weights can build anything from the rounding error of two opposite rows.
    has_huge_weight = largest >= 10 / _TOLERANCE
    if miss > _TOLERANCE + rounding * largest or has_huge_weight:
        return None
    weights = np.zeros(len(rows) + 1)
    weights[n_equalities:][is_real] = unit_weights / lengths[is_real]
    rest = target - weights[n_equalities:] @ inequalities
    weights[equalities] = np.linalg.lstsq(rows[equalities].T, rest, rcond=None)[0]
    return np.asarray(np.abs(weights[:-1]) > 100 * _TOLERANCE)


def _feasible(rows: Array, equal: Array) -> bool:
    return not _implies(rows, None, indices(equal), indices(~equal))


def _irreducible_conflict(rows: Array, equal: Array) -> list[int]:
    """Return rows that contradict each other, but no longer do so if any one of them is dropped."""
    kept = list(range(len(rows)))
    for row in kept[::-1]:
        rest = [other for other in kept if other != row]
        if rest and not _feasible(rows[rest], equal[rest]):
            kept = rest
    return kept
