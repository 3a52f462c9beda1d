"""The splines that formulaic does not have: `smooth`, which chooses its own size, and R's `ns`."""

from functools import partial
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._options import MOST_PARAMETERS, real, whole_number
from ....errors import DataError
from .values import Basis, Learnt, as_numbers, as_option

_FEWEST_COLUMNS = 4
"""The fewest columns of `smooth(x)`: with the intercept, four let the averages of five stretches vary freely."""
_MOST_COLUMNS = 12
"""The most columns of `smooth(x)`. Five averages gain nothing from more, and a fit's time grows with their square."""


def complete(x: Any) -> Array:
    """Return the values of a polynomial's or a spline's variable, all of which must be finite."""
    values = np.atleast_1d(as_numbers(x).values)
    if not np.isfinite(values).all():
        raise DataError("A polynomial or spline needs a finite value in every row. Remove the others.")
    return values


def smooth_columns(rows: int, distinct: int) -> int:
    """Return the number of columns of `smooth(x)`: 7 for 200 rows, and 12 for 3,000 or more.

    It grows with the fifth root of the rows, which is faster than a smooth curve needs, so that its bias stays below
    its error. A larger multiplier than 2.4 would trade more variance for less bias.
    """
    return min(max(round(2.4 * rows**0.2), _FEWEST_COLUMNS), _MOST_COLUMNS, distinct - 1)


def smooth(x: Any) -> Learnt:
    """Return cubic B-splines with knots at quantiles of the distinct values.

    Ties can neither merge such knots, nor leave the interval between two empty.
    """
    values = complete(x)
    distinct = np.unique(values)
    if len(distinct) < 2:
        raise DataError("A constant has no curve. Remove the term.")
    columns = smooth_columns(len(values), len(distinct))
    degree = min(columns, 3)
    ranks_of_breaks = np.linspace(0, len(distinct) - 1, columns - degree + 2)
    breaks = np.interp(ranks_of_breaks, np.arange(len(distinct)), distinct)
    return Learnt.of(partial(_within_range, np.pad(breaks, degree, "edge"), degree), x)


def _within_range(knots: Array, degree: int, x: Any) -> Basis:
    """Return the B-spline basis at `x`, which must lie between the outer knots."""
    from scipy.interpolate import BSpline

    values = complete(x)
    if (outside := values[(values < knots[0]) | (values > knots[-1])]).size:
        raise DataError(f"The curve is known from {knots[0]:g} to {knots[-1]:g}, and not at {outside[0]:g}.")
    # The first column is left out, since all together are the intercept.
    columns = BSpline.design_matrix(values, knots, degree, extrapolate=True).toarray(order="F").T[1:]
    return Basis(dict(enumerate(columns, 1)))


def natural(x: Any, df: Any = None, knots: Any = None) -> Learnt:
    """Return a natural cubic spline, which is a line beyond the data.

    Its inner knots are given, or lie at `df - 1` quantiles. The basis spans those combinations of B-splines whose
    second derivative is 0 at both ends.
    """
    from scipy.interpolate import BSpline

    values = complete(x)
    if knots is None:
        count = whole_number("df", as_option(1 if df is None else df), most=min(MOST_PARAMETERS, len(values)))
        inner = np.quantile(values, np.arange(1, count) / count)
    else:
        inner = np.sort([real("A knot", knot) for knot in as_option(knots if isinstance(knots, list) else [knots])])
    breaks = np.array([values.min(), *inner, values.max()])
    if (np.diff(breaks) <= 0).any() or len(inner) > MOST_PARAMETERS:
        raise DataError(
            f"The knots must differ, and lie between {breaks[0]:g} and {breaks[-1]:g}. Use fewer, or smooth(x)."
        )
    padded = np.pad(breaks, 3, "edge")
    b_splines = np.eye(len(breaks) + 2)[:, 1:]
    bends_at_ends = BSpline(padded, b_splines, 3)(breaks[[0, -1]], nu=2)
    without_bends = np.linalg.qr(bends_at_ends.T, mode="complete")[0][:, 2:]
    return Learnt.of(partial(_continued_as_a_line, BSpline(padded, b_splines @ without_bends, 3)), x)


def _continued_as_a_line(spline: Any, x: Any) -> Basis:
    """Return the spline's basis at `x`, continued along its tangents beyond the outer knots."""
    values = complete(x)
    inside = np.clip(values, spline.t[0], spline.t[-1])
    columns = spline(inside) + (values - inside)[:, None] * spline(inside, nu=1)
    return Basis(dict(enumerate(columns.T, 1)))
