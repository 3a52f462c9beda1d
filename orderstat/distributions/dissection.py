"""A cone with more rows than rank, cut into cones of independent rows.

The rows generate the polar cone. Give each a generic height `h`: the vertices of `{y: rows @ y <= h}` are then the
cells of a triangulation, each being the rows that are tight there, and an edge that runs off to infinity is a wall
on its boundary. The interior faces are those that lie in no such wall, and `exact.py` adds up their weights.
"""

from collections.abc import Iterator

import numpy as np

from .._arrays import Array, norms
from ..solvers.kkt import nonnegative_fit, orthogonal_to

_PIVOT_TOLERANCE = 1e-7
"""The distance within which a row lies in a wall. Slopes of one piece of a spline do so only up to their error."""
_FLAT = _PIVOT_TOLERANCE / 10
"""The singular value below which a cell is too flat to be sure of, since its rows all but lie in one wall."""
Face = frozenset[int]


def has_interior(rows: Array) -> bool:
    """Say whether some point satisfies all rows strictly. By Gordan's theorem, otherwise a convex combination is 0."""
    lifted = np.column_stack([rows, np.ones(len(rows))])
    miss = nonnegative_fit(lifted, np.eye(lifted.shape[1])[-1])[1]
    return miss > _PIVOT_TOLERANCE


def interior_faces(rows: Array, most: int, seed: int = 0) -> list[Face] | None:
    """Return the interior faces of a triangulation of the cone that the rows generate.

    Return `None` if they are more than `most`, or a cell is too flat to be sure of. The rows have unit length and full
    column rank.
    """
    heights = np.random.default_rng(seed).uniform(1, 2, len(rows))
    triangulation = _triangulation(rows, heights, most)
    return None if triangulation is None else _faces_off_the_walls(*triangulation, most)


def _triangulation(rows: Array, heights: Array, most: int) -> tuple[list[Face], list[int]] | None:
    """Return the cells, and the walls on the boundary as bit masks; `None` if a cell is flat or they are too many."""
    cells = [_first_cell(rows, heights)]
    known = set(cells)
    outer_walls = []
    for cell in cells:  # the list grows as neighbours are found
        if len(cell) < rows.shape[1] or np.linalg.svd(rows[sorted(cell)], compute_uv=False)[-1] < _FLAT:
            return None
        for wall, entering in _edges(rows, heights, cell):
            if entering is None:
                outer_walls.append(sum(1 << row for row in wall))
            elif (neighbour := wall | {entering}) not in known:
                known.add(neighbour)
                cells.append(neighbour)
        if len(cells) > most:
            return None
    return cells, outer_walls


def _faces_off_the_walls(cells: list[Face], outer_walls: list[int], most: int) -> list[Face] | None:
    """Return the cells and those of their faces that lie in no outer wall; `None` if they are more than `most`."""
    known = set(cells)
    faces = list(cells)
    for face in faces:  # the list grows, from the largest faces down
        for smaller in (face - {row} for row in face):
            if smaller not in known:
                known.add(smaller)
                mask = sum(1 << row for row in smaller)
                is_interior = all(mask & ~wall for wall in outer_walls)
                if is_interior:
                    faces.append(smaller)
        if len(faces) > most:
            return None
    return faces


def _first_cell(rows: Array, heights: Array) -> Face:
    """Return the rows that are tight at one vertex of `{y: rows @ y <= heights}`.

    From the origin, move along the tight rows until as many are tight as there are dimensions.
    """
    point = np.zeros(rows.shape[1])
    tight: list[int] = []
    for _ in range(rows.shape[1]):
        left = orthogonal_to(rows[tight], rows)
        direction = left[np.argmax(norms(left))] / norms(left).max()
        distances = _step_lengths(heights - rows @ point, left @ direction)
        tight.append(int(np.argmin(distances)))
        point = point + distances.min() * direction
    return frozenset(tight)


def _edges(rows: Array, heights: Array, cell: Face) -> Iterator[tuple[Face, int | None]]:
    """Yield the simplex pivots from a vertex: the wall that each leaving row leaves, and the entering row, if any."""
    members = sorted(cell)
    in_cell = np.linalg.solve(rows[members].T, rows.T)
    distances = _step_lengths(heights - heights[members] @ in_cell, -in_cell / np.abs(in_cell).max(axis=0))
    distances /= np.abs(in_cell).max(axis=0)
    for leaving, along_edge in zip(members, distances, strict=True):
        yield cell - {leaving}, int(np.argmin(along_edge)) if np.isfinite(along_edge.min()) else None


def _step_lengths(slack: Array, speeds: Array) -> Array:
    """Return how far a point can move before each row becomes tight, which is the simplex method's ratio test."""
    return np.where(speeds > _PIVOT_TOLERANCE, slack / np.maximum(speeds, _PIVOT_TOLERANCE), np.inf)
