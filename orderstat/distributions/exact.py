"""Which exact method serves a set of rows, what it would cost, and how far it may be off."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from .._arrays import Array, correlation, gram, independent_rows
from .chains import Chain
from .dissection import Face, has_interior, interior_faces
from .orthants import closed_form_weights, integrated_weights
from .stars import Star

MOST_CORRELATED = 18
"""The most inequalities in a block without structure. They take 14 s and 0.8 GB (docs/performance.md).

Each further one multiplies the time by about 2.7.
"""
MOST_IN_CHAIN = 250
MOST_IN_STAR = 150
MOST_FACES = 5000
MOST_SECONDS = 40.0
"""The longest that one block's exact weights may be expected to take, where the user asks for them."""
LIMITS = (
    f"Exact weights are limited to {MOST_CORRELATED} correlated inequalities, a simple order of {MOST_IN_CHAIN} (any "
    f"number if the groups are equal), or {MOST_IN_STAR} treatments against a control; with more rows than rank, to "
    "about a 3 x 4 table, and to rows that can all hold strictly."
)
_STRUCTURE_FROM = 12
"""The fewest rows among which a simple or tree order is looked for. With fewer, `orthants.py` is about as quick."""
_STAR_FROM = 14
"""The fewest rows that are taken for a tree order. With fewer, `orthants.py` is expected to be quicker."""


@dataclass(frozen=True)
class Method:
    """A way to compute exact weights, with its cost."""

    seconds: float
    """The rough time on one core. It comes from the rows alone, so any machine chooses the same method."""
    compute: Callable[[], tuple[Array, float]]
    """The function that returns the weights, and a bound on their error."""


def exact_method(rows: Array, most_seconds: float = MOST_SECONDS) -> Method | None:
    """Return the exact method for these unit rows, or `None` if none is quick enough.

    Uncorrelated blocks of rows are taken apart.
    """
    corr = correlation(gram(rows))[0]
    has_closed_form = len(rows) <= 3 and len(independent_rows(rows, 1e-2)) == len(rows)
    if has_closed_form:  # whatever the blocks are
        return _full_rank(corr)
    parts = []
    for block in blocks(corr):
        left, singular, is_clear = principal_axes(rows[block])
        if not is_clear:
            return None
        block_corr = corr[np.ix_(block, block)]
        if len(singular) == len(block):
            part = _full_rank(block_corr)
        else:
            part = _triangulated(left * singular, block_corr, most_seconds)
        if part is None:
            return None
        parts.append(part)
    if max(part.seconds for part in parts) > most_seconds:
        return None
    return Method(sum(part.seconds for part in parts), lambda: _convolved(part.compute() for part in parts))


def principal_axes(rows: Array) -> tuple[Array, Array, bool]:
    """Return the left singular vectors and singular values within the rank, and whether that rank is beyond doubt."""
    left, singular, _ = np.linalg.svd(rows, full_matrices=False)
    rank = int((singular > 1e-9 * singular[0]).sum())
    is_clear = bool(singular[rank - 1] > 1e-7 * singular[0])
    return left[:, :rank], singular[:rank], is_clear


def blocks(corr: Array) -> list[Array]:
    """Return the uncorrelated blocks: the connected components of the graph in which correlated rows are joined."""
    is_correlated = np.abs(corr) > 1e-14
    unassigned = np.ones(len(corr), dtype=bool)
    components = []
    while unassigned.any():
        block = newest = np.arange(len(corr)) == np.argmax(unassigned)
        while newest.any():
            newest = is_correlated[newest].any(axis=0) & ~block
            block = block | newest
        components.append(np.flatnonzero(block))
        unassigned &= ~block
    return components


def _convolved(parts: Iterable[tuple[Array, float]]) -> tuple[Array, float]:
    """Return the weights of uncorrelated blocks together, and a bound on their error.

    The blocks give independent chi-bar-squares, so their weights convolve and their errors add.
    """
    values = np.ones(1)
    error = 0.0
    for weights, block_error in parts:
        values = np.convolve(values, weights)
        error += block_error
    return values, error


def _orthant_seconds(count: int) -> float:
    """Return roughly how many seconds `orthants.py` takes for so many rows."""
    return 1e-4 if count <= 3 else 4e-4 * count + 0.3 * 2.7 ** (count - 14)


def _full_rank(corr: Array) -> Method | None:
    """Return the quickest exact method for linearly independent rows, or `None` if they are too many."""
    count = len(corr)
    if count >= _STRUCTURE_FROM:
        if (chain := Chain.of(corr)) is not None and (chain.is_balanced or count <= MOST_IN_CHAIN):
            seconds = 0.0 if chain.is_balanced else 0.2 * (count / 100) ** 3
            return Method(seconds, partial(_with_error_bound, chain.weights, corr))
        if _STAR_FROM <= count <= MOST_IN_STAR and (star := Star.of(corr)) is not None:
            # Simulating these takes longer at any size, so `auto` should always take this.
            return Method(0.3, partial(_with_error_bound, star.weights, corr))
    if count > MOST_CORRELATED:
        return None
    compute = partial(closed_form_weights if count <= 3 else integrated_weights, corr)
    return Method(_orthant_seconds(count), partial(_with_error_bound, compute, corr))


def _with_error_bound(compute: Callable[[], Array], corr: Array) -> tuple[Array, float]:
    """Return the weights, and an empirical bound on their error from their parity and the condition number."""
    with np.errstate(invalid="ignore", divide="ignore"):
        weights = compute()
    low, high = np.linalg.eigvalsh(corr)[[0, -1]]
    integration_error = 1e-12 if len(corr) > 3 else 0.0  # up to three rows have a closed form
    conditioning_error = 2e-17 * high / low
    return np.maximum(weights, 0), 3 * _parity_error(weights) + integration_error + conditioning_error + 1e-15


def _parity_error(weights: Array) -> float:
    """Return how far the even and the odd weights miss 1/2 each, which no method imposes, plus any negative mass."""
    return float(abs(weights[::2].sum() - 0.5) + abs(weights[1::2].sum() - 0.5) - np.minimum(weights, 0).sum())


def _triangulated(rows: Array, corr: Array, most_seconds: float, seed: int = 0) -> Method | None:
    """Return the exact method for more rows than rank, or `None` if their cone cannot be triangulated in time."""
    rank = rows.shape[1]
    if rank > MOST_CORRELATED or not has_interior(rows):
        return None
    # No face costs much less than one of half the rank, so past this count the time is known to be too long.
    most_faces = min(MOST_FACES, int(most_seconds / _orthant_seconds(rank // 2 + 1)))
    faces = interior_faces(rows, most_faces, seed)
    if faces is None:
        return None
    blocks_by_face = {face: _blocks_of_face(face, corr) for face in faces}
    distinct_blocks = {block for face_blocks in blocks_by_face.values() for block in face_blocks}
    seconds = sum(_orthant_seconds(len(block)) for block in distinct_blocks)
    return Method(seconds, partial(_inclusion_exclusion, blocks_by_face, corr, rank))


def _blocks_of_face(face: Face, corr: Array) -> list[tuple[int, ...]]:
    """Return the indices of a face's rows, in uncorrelated blocks."""
    members = np.array(sorted(face))
    return [tuple(members[block].tolist()) for block in blocks(corr[np.ix_(members, members)])]


def _inclusion_exclusion(
    blocks_by_face: dict[Face, list[tuple[int, ...]]], corr: Array, rank: int
) -> tuple[Array, float]:
    """Return a cone's weights from those of its interior faces, and a bound on their error.

    At rank `r`, a face `F` adds `(-1)^(r - |F|) w_k(F)` to weight `k + r - |F|`.
    """

    @cache  # many faces share a block
    def of_block(members: tuple[int, ...]) -> tuple[Array, float]:
        method = _full_rank(corr[np.ix_(members, members)])
        assert method is not None
        return method.compute()

    values = np.zeros(rank + 1)
    squared_error = 0.0
    for face, face_blocks in blocks_by_face.items():
        weights, face_error = _convolved(map(of_block, face_blocks))
        codimension = rank - len(face)
        values[codimension:] += (-1) ** codimension * weights
        squared_error += face_error**2
    return np.maximum(values, 0), np.sqrt(squared_error) + 3 * _parity_error(values)
