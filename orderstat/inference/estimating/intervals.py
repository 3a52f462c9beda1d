"""Estimates of expressions with their intervals and tests, each on the scale on which it is nearest to normal."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..._arrays import Array, gram, norms
from ..._options import probability, real
from ...errors import DataError
from ...language.expressions import Expression, Operation, Rows
from ...language.links import link_terms, out_of_range, straightened
from ...language.ranges import LINKS, LinkFunction
from ..model import Model
from .linked_intervals import recovered_limits, recovered_statistic
from .quantities import named


def t_quantile(chance: float | Array, df: Array) -> Array:
    """Return the quantile of the t distribution, or of the normal where the degrees of freedom are infinite."""
    return np.asarray(np.where(np.isinf(df), special.ndtri(chance), special.stdtrit(np.minimum(df, 1e10), chance)))


def estimate_table(
    model: Model, expressions: Sequence[Expression], index: Sequence[object], level: float, null: float | None = None
) -> pd.DataFrame:
    """Return a table of each expression's estimate, delta-method error, two-sided test and confidence limits.

    Tests and limits use t where the fit has degrees of freedom, and the normal distribution otherwise.
    """
    rows = Rows.of(expressions)
    values, jacobian = rows.at(model.theta)
    se = norms(jacobian @ model.root)
    nulls = np.array([_no_effect(expression) if null is None else real("null", null) for expression in expressions])
    with np.errstate(all="ignore"):
        df = model.estimates.row_degrees(jacobian[None])[0]
        quantile = t_quantile((1 + probability("level", level)) / 2, df)
        tests = np.column_stack(
            [np.where(se > 0, (values - nulls) / se, np.nan), values - quantile * se, values + quantile * se]
        )
        at_edge = model.at_edge(rows)
        for row, expression in enumerate(expressions):
            if link_terms(expression):
                se[row], tests[row] = _of_links(model, expression, values[row], se[row], quantile[row], nulls[row])
            elif at_edge[row]:
                tests[row] = np.nan
            elif scale := _scale(expression):
                tests[row] = _transformed(scale, values[row], se[row], quantile[row], nulls[row])
            elif _operation(expression) == "/":
                tests[row] = _fieller(model, expression, quantile[row], nulls[row])
    statistic, lower, upper = tests.T
    pvalue = 2 * special.stdtr(df, -np.abs(statistic))
    columns = {"estimate": values, "se": se, "statistic": statistic, "pvalue": pvalue, "lower": lower, "upper": upper}
    if null is not None or rows.has_operations:
        columns["null"] = nulls
    return pd.DataFrame(columns, index=index)


def summary_table(model: Model, names: Sequence[str]) -> pd.DataFrame:
    """Return the estimates of named quantities with 95% limits; one that cannot be estimated is a row of NaN."""
    expressions = named(model, names)
    unknown = [bool(reasons) for reasons in model.obstacles(Rows.of(expressions))]
    nothing = Expression(np.zeros(len(model.theta)))
    known = [nothing if is_unknown else expression for expression, is_unknown in zip(expressions, unknown, strict=True)]
    table = estimate_table(model, known, list(names), 0.95).drop(columns="null", errors="ignore")
    table.loc[unknown] = np.nan
    return table


class _Scale(NamedTuple):
    """The scale on which a quantity's interval is formed: the quantity is `origin + unit * inverse link`."""

    function: LinkFunction
    origin: float
    unit: float


def _operation(expression: Expression) -> str | None:
    """Return the name of the one operation that the expression is up to a factor and a shift, or else `None`."""
    if len(expression.terms) != 1 or expression.coefficients.any():
        return None
    (atom,) = expression.terms
    return getattr(atom, "name", "")


def _scale(expression: Expression) -> _Scale | None:
    """Return the scale on which to form the expression's interval, or `None` if it needs no transformation.

    That is the model's link for `Response[...]`; else the logit or log scale, for a quantity with two limits or one.

    A difference of two probabilities has limits too, but is near enough to normal as it is.
    """
    name = _operation(expression)
    if name in LINKS:
        return _Scale(LINKS[name], expression.constant, *expression.terms.values())
    if expression.range is None or (name is None and expression.range.low != 0):
        return None
    low, high, _ = expression.range
    if np.isfinite(high - low):
        return _Scale(LINKS["logit link"], low, high - low) if high > low else None
    if np.isfinite(low):
        return _Scale(LINKS["log link"], low, 1)
    return _Scale(LINKS["log link"], high, -1) if np.isfinite(high) else None


def _no_effect(expression: Expression) -> float:
    """Return a quantity's default null value: 1 for a ratio of rates, NaN for a single rate, and otherwise 0."""
    if expression.range is None or link_terms(expression):
        return 0.0
    if _scale(expression):
        return expression.range.no_effect
    if _operation(expression) == "/":
        return float(np.nan_to_num(expression.range.no_effect, posinf=0, neginf=0))
    return 0.0


def _transformed(scale: _Scale, value: float, se: float, quantile: float, null: float) -> Array:
    """Return Wald's statistic on the link's scale, and Wald's two limits transformed back from that scale."""
    function, origin, unit = scale
    centre, tested = function.link((np.array([value, null]) - origin) / unit)
    if not np.isnan(null) and not function.range.low < (null - origin) / unit < function.range.high:
        raise DataError(f"null={null:g} is not strictly within the range of this quantity. Choose a value that is.")
    error = se / (unit * function.inverse(centre)[1])
    limits = origin + unit * function.inverse(centre + quantile * np.array([-error, error]))[0]
    return np.append((centre - tested) / error if se > 0 else np.nan, limits)


def _fieller(model: Model, expression: Expression, quantile: float, null: float) -> Array:
    """Return the statistic of Fieller's test of a ratio, and the two limits of Fieller's interval.

    The interval holds the ratios `r` for which `numerator - r * denominator` does not differ significantly from 0.
    Its limits are the roots of `a r^2 - 2 b r + c`, or are infinite where the denominator itself may be 0.
    """
    ((ratio, weight),) = expression.terms.items()
    assert isinstance(ratio, Operation)
    parts, jacobian = Rows.of(ratio.arguments).at(model.theta)
    factors = jacobian @ model.root
    contrast = np.array([1, -(null - expression.constant) / weight])
    error = norms(contrast @ factors)
    statistic = np.sign(weight * parts[1]) * (contrast @ parts) / error if error > 0 else np.nan
    (c, b), (_, a) = np.outer(parts, parts) - quantile**2 * gram(factors)
    if a <= 0:
        return np.array([statistic, -np.inf, np.inf])
    roots = (b + np.array([-1, 1]) * np.sqrt(max(b**2 - a * c, 0))) / a
    return np.append(statistic, np.sort(expression.constant + weight * roots))


def _of_links(
    model: Model, expression: Expression, value: float, se: float, quantile: float, null: float
) -> tuple[float, Array]:
    """Return the standard error of a sum of correlations or proportions, and an array of its statistic and limits.

    The limits are recovered from those that each term has on its link's scale (Zou and Donner 2008).
    """
    tested = replace(expression, constant=expression.constant - null)
    straight = straightened(Rows.of([tested]))
    (margin,), jacobian = straight.at(model.theta)
    error = norms(jacobian[0] @ model.root)
    if out_of_range(tested) or (tested.range and not tested.range.low < null < tested.range.high):
        statistic = np.nan  # that a proportion is 0, say, has no test
    elif straight.is_linear:
        statistic = margin / error if se > 0 else np.nan
    else:
        statistic = recovered_statistic(tested, value - null, model.theta, model.root)
    down, up = recovered_limits(expression, model.theta, model.root, quantile)
    has_error = se > 1e-8 * error  # the link is flat at a proportion of 0 or 1
    return se if has_error else 0.0, np.array([statistic, value - down, value + up])
