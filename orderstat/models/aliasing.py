"""Which coefficients a design determines, and which it leaves open."""

import numpy as np

from .._arrays import Array, independent_rows, norms, positive


def aliased_columns(design: Array, tolerance: float) -> tuple[list[int], list[int], Array]:
    """The earliest independent columns, the others, and for each of those a direction of no effect."""
    lengths = positive(norms(design.T))
    scaled = design / lengths
    kept = independent_rows(scaled.T, tolerance)
    aliased = sorted(set(range(design.shape[1])) - set(kept))
    directions = np.eye(design.shape[1])[:, aliased]
    if aliased and kept:
        directions[kept] = -np.linalg.lstsq(scaled[:, kept], scaled[:, aliased], rcond=None)[0]
    directions[np.abs(directions) < tolerance] = 0
    return kept, aliased, directions / lengths[:, None]
