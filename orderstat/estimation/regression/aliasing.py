"""Which coefficients a design determines, and which it leaves open.

A column is "aliased" if it is a linear function of the columns before it.
"""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Array, as_divisor, independent_rows, indices, norms
from ..._options import listing
from ...inference.model import Gaps


def aliased_columns(design: Array, tolerance: float) -> tuple[list[int], list[int], Array]:
    """Return the earliest independent columns, the others, and for each of those a direction of no effect."""
    kept = independent_rows(design.T, tolerance)
    aliased = sorted(set(range(design.shape[1])) - set(kept))
    if not aliased:
        return kept, aliased, np.zeros((len(kept), 0))
    lengths = as_divisor(norms(design.T))
    scaled = design / lengths
    directions = np.eye(design.shape[1])[:, aliased]
    if kept:
        directions[kept] = -np.linalg.lstsq(scaled[:, kept], scaled[:, aliased], rcond=None)[0]
    directions[np.abs(directions) < tolerance] = 0
    return kept, aliased, directions / lengths[:, None]


def design_gaps(triangle: Array, names: Sequence[str]) -> tuple[list[int], Gaps | None]:
    """Return the columns to estimate, and what is left open, from a design or its triangular factor."""
    kept, aliased, directions = aliased_columns(triangle, 1e-10)
    reasons = []
    for index, direction in zip(aliased, directions.T, strict=True):
        others = listing(names[other] for other in indices(direction) if other != index)
        cause = f"is a linear function of {others}" if others else "is 0 in every row"
        reasons.append(f"The column {names[index]} {cause}: remove a term, or test a combination that is estimable.")
    return kept, Gaps(directions, reasons) if aliased else None
