"""The table of every function that a formula may call. Contrasts and most splines are formulaic's."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from ...._arrays import Array
from ...._options import MOST_PARAMETERS, listing, real, whole_number
from ....errors import DataError
from ...columns import MOST_LEVELS
from ..tree import Node
from .operators import choose, elementwise
from .r_readings import count_as_level, position_as_level, uneven_scores
from .splines import complete, natural, smooth
from .values import (
    Basis,
    Categories,
    Column,
    Learnt,
    Numbers,
    as_categories,
    as_numbers,
    as_option,
    is_labels,
    require_few_levels,
)

MOST_DEGREE = 30


def _unary(function: np.ufunc, x: Any) -> Numbers:
    return elementwise(function, x)


def _binary(function: np.ufunc, x: Any, y: Any) -> Numbers:
    return elementwise(function, x, y)


def _of_several(function: np.ufunc, x: Any, *others: Any) -> Numbers:
    return reduce(partial(elementwise, function), others, as_numbers(x))


def _log(x: Any, base: Any = None) -> Numbers:
    natural = elementwise(np.log, x)
    return natural if base is None else elementwise(np.divide, natural, elementwise(np.log, base))


def _round(x: Any, decimals: Any = 0) -> Numbers:
    numbers = as_numbers(x)
    return replace(numbers, values=np.round(numbers.values, whole_number("decimals", as_option(decimals), -100, 100)))


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> Numbers:
    raised = as_numbers(x) if a_min is None else elementwise(np.maximum, x, a_min)
    return raised if a_max is None else elementwise(np.minimum, raised, a_max)


def _as_numeric(x: Any) -> Numbers:
    """Return numbers or truth values as floats. A factor is refused, since R would give its levels' positions."""
    if is_labels(x):
        raise DataError(
            "For a factor, as.numeric could mean its labels or their positions. For its numbers, use 1 * x."
        )
    return Numbers(as_numbers(x).values)


def _summary(statistic: Callable[[Array], Any], x: Any, **switches: Any) -> Learnt:
    """Return a statistic of a column's present values, such as the mean, which stays fixed for new rows."""
    if set(switches) - {"na.rm"}:
        raise DataError("This summary takes a column, and no option but na.rm.")
    values = np.atleast_1d(as_numbers(x).values)
    present = values[~np.isnan(values)]
    summary = Numbers(np.array(statistic(present) if len(present) > 1 else np.nan))
    return Learnt(summary, partial(_constant, summary))


def _constant(value: Numbers, x: Any) -> Numbers:
    return value


def _scale(x: Any, center: Any = True, scale: Any = True, ddof: Any = 1) -> Learnt:
    """Return `(x - center) / scale`. As in R, `center` and `scale` are switches, or the numbers to use."""
    values = np.atleast_1d(as_numbers(x).values)
    present = ~np.isnan(values)
    center = as_option(center)
    scale = as_option(scale)
    if center is True:
        center = values[present].sum() / present.sum()
    origin = 0 if center is False else real("center", center)
    if scale is True:
        squares = ((values[present] - origin) ** 2).sum()
        is_constant = squares <= 1e-28 * (values[present] ** 2).sum()
        if is_constant:
            raise DataError("A constant cannot be scaled. Remove the term.")
        scale = np.sqrt(squares / (present.sum() - real("ddof", as_option(ddof))))
    return Learnt.of(partial(_rescaled, origin, 1 if scale is False else real("scale", scale)), x)


def _rescaled(origin: float, unit: float, x: Any) -> Numbers:
    return Numbers((np.atleast_1d(as_numbers(x).values) - origin) / unit)


def _standardize(x: Any, center: Any = True, rescale: Any = True, ddof: Any = 0) -> Learnt:
    return _scale(x, center, rescale, ddof)


def _rank(x: Any) -> Learnt:
    """Return the ranks, with midranks for ties as in R. An ordered Categorical is ranked by its order."""
    if isinstance(x, Column) and x.is_ordered:
        codes = x.categories.codes
        values = np.where(codes < 0, np.nan, codes)
    else:
        values = np.atleast_1d(as_numbers(x).values)
    return Learnt(Numbers(pd.Series(values).rank().to_numpy()), _no_new_ranks)


def _no_new_ranks(x: Any) -> Numbers:
    raise DataError("A new value has no rank. Compute the ranks as a column first.")


def _poly(x: Any, degree: Any = 1, raw: Any = False) -> Basis | Learnt:
    """Return the orthogonal polynomials of `x` up to this degree, or with `raw` its plain powers."""
    values = complete(x)
    degree = whole_number("degree", as_option(degree), most=MOST_DEGREE)
    if as_option(raw):
        return Basis({power - 1: values**power for power in range(1, degree + 1)})
    if degree >= len(np.unique(values)):
        raise DataError(f"A polynomial of degree {degree} needs more than {degree} different values. Lower the degree.")
    # Standardised values give the same basis, and their high powers cannot overflow.
    return Learnt.of(partial(_orthogonal_powers, values.mean(), values.std(), degree, {}), x)


def _orthogonal_powers(mean: float, sd: float, degree: int, state: dict[str, Any], x: Any) -> Basis:
    """Return the orthogonal polynomials. formulaic fills `state` on the first call, and follows it on later ones."""
    from formulaic.transforms import poly

    return Basis(dict(enumerate(np.asarray(poly((complete(x) - mean) / sd, degree, _state=state)).T, 1)))


def _spline_columns(name: str, options: dict[str, Any], state: dict[str, Any], x: Any) -> Basis:
    """Return the basis of one of formulaic's splines, which keeps its knots in `state` for later calls."""
    from formulaic.transforms import TRANSFORMS

    columns = TRANSFORMS[name](complete(x), **options, _state=state)
    return Basis(dict(columns), bool(options.get("include_intercept")))


def _spline(name: str, x: Any, df: Any, knots: Any, **options: Any) -> Learnt:
    """Return formulaic's spline of this name, once its size and its knots are checked."""
    values = complete(x)
    options = {key: as_option(value) for key, value in options.items()}
    if df is not None:
        options["df"] = whole_number("df", as_option(df), most=min(MOST_PARAMETERS, len(values)))
    if knots is not None:
        listed = as_option(knots if isinstance(knots, list) else [knots])
        options["knots"] = sorted(real("A knot", knot) for knot in listed)
        low = values.min() if options["lower_bound"] is None else options["lower_bound"]
        high = values.max() if options["upper_bound"] is None else options["upper_bound"]
        if len(listed) > MOST_PARAMETERS or not all(low <= knot <= high for knot in listed):
            raise DataError(f"Give at most {MOST_PARAMETERS:,} knots, all from {low:g} to {high:g}.")
    return Learnt.of(partial(_spline_columns, name, options, {}), x)


def _b_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
    extrapolation: Any = "raise",
) -> Learnt:
    degree = whole_number("degree", as_option(degree), least=0, most=MOST_DEGREE)
    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound, "extrapolation": extrapolation}
    return _spline("bs", x, df, knots, degree=degree, include_intercept=include_intercept, **bounds)


def _cubic_spline(
    name: str,
    x: Any,
    df: Any = None,
    knots: Any = None,
    lower_bound: Any = None,
    upper_bound: Any = None,
    constraints: Any = None,
    extrapolation: Any = "extend",
) -> Learnt:
    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound, "extrapolation": extrapolation}
    return _spline(name, x, df, knots, constraints=constraints, **bounds)


@dataclass(frozen=True)
class _Coding:
    """One of formulaic's contrasts, which is made once the factor's levels are known."""

    name: str
    options: dict[str, Any]
    in_r: Callable[[Categories], tuple[str, ...]] = lambda categories: ()
    """The function that gives a factor's cautions, where R reads the same call otherwise."""

    def of(self, categories: Categories) -> Any:
        """Return formulaic's contrasts for this factor, once they are known to fit its levels."""
        from formulaic.transforms import ContrastsRegistry

        options = {key: as_option(value) for key, value in self.options.items() if value is not None}
        if "base" in options:
            options["base"] = categories.levels[_level(categories, options["base"])]
        coding = getattr(ContrastsRegistry, self.name)(**options)
        if self.name == "custom" and coding.contrasts.dtype.kind not in "biuf":
            raise DataError("A contrast matrix holds numbers only, one row for each level. Remove the text.")
        if self.name == "custom" and (coding.contrasts.ndim != 2 or len(coding.contrasts) != len(categories.levels)):
            raise DataError(f"Each contrast needs one weight for each level: {listing(categories.levels)}.")
        if self.name == "poly":
            whole_number("The degree of contr.poly", len(categories.levels) - 1, least=0, most=3 * MOST_DEGREE)
        coding.get_coding_matrix(categories.levels)  # so that a wrong option is reported at its term
        return coding


def _with_reference(name: str, level: Any = None, /, *, base: Any = None) -> _Coding:
    """Return treatment or SAS contrasts, whose reference level is given by its label.

    In R, the first argument is the number of levels, and `base` is a position, so the coding may carry a caution.
    """
    if level is not None and base is not None:
        raise DataError(f"Give only the label of the reference level, as in contr.{name}('b').")
    in_r = partial(count_as_level, name, level) if base is None else partial(position_as_level, f"contr.{name}", base)
    return _Coding(name, {"base": level if base is None else base}, in_r)


def _polynomial(spacing: Any = None, /, *, scores: Any = None) -> _Coding:
    """Return orthogonal polynomial contrasts, for levels that are spaced evenly or by their scores."""
    if spacing is not None and (scores is not None or not isinstance(spacing, list)):
        raise DataError("Leave out the number of levels: write contr.poly, or contr.poly(scores=c(1, 2, 4)).")
    return _Coding("poly", {"scores": spacing if scores is None else scores}, lambda _: uneven_scores(spacing))


def _level(categories: Categories, level: Any) -> int:
    """Return the position of a reference level, and refuse one that the rows do not have."""
    index = categories.find(level)
    if index is None:
        raise DataError(
            f"{level!r} is not a level in the rows used. Give the reference level's label, not a position or a count. "
            f"The levels are: {listing(categories.levels)}."
        )
    return index


def _factor(x: Any, levels: Any = None) -> Categories:
    """Return `x` as a factor, with its levels in the order of `levels` if those are given."""
    factor = as_categories(x)
    if levels is None:
        return factor
    listed = as_option(levels if isinstance(levels, list) else [levels])
    require_few_levels(len(listed))
    positions = [factor.find(level) for level in listed]
    present = [index for index in positions if index is not None]
    if sorted(present) != list(range(len(factor.levels))) or len(set(listed)) < len(listed):
        raise DataError(
            f"levels must name each level once: {listing(factor.levels)}. To leave one out, filter the data."
        )
    recode = np.array([*(positions.index(index) for index in range(len(factor.levels))), -1])
    return Categories(recode[factor.codes], listed, listed=tuple(listed))


def _coded(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: Any = True) -> Categories:
    """Return the factor that `C(...)` makes, with its contrasts."""
    factor = replace(_factor(data, levels), spans_intercept=bool(as_option(spans_intercept)))
    if contrasts is None:
        return factor
    coding = contrasts if isinstance(contrasts, _Coding) else _Coding("custom", {"contrasts": contrasts})
    return replace(factor, coding=coding.of(factor), cautions=coding.in_r(factor))


def _relevel(x: Any, ref: Any) -> Categories:
    """Return `x` as a factor whose first level is `ref`."""
    factor = as_categories(x)
    first = _level(factor, as_option(ref))
    order = [first, *(index for index in range(len(factor.levels)) if index != first)]
    return replace(factor.with_levels(order), cautions=position_as_level("relevel", ref, factor))


def _hashed(data: Any, levels: Any, contrasts: Any = None, *, spans_intercept: Any = False) -> Categories:
    """Return a factor whose labels are hashed into `levels` buckets."""
    from formulaic.transforms import hashed

    factor = as_categories(data)
    count = whole_number("levels", as_option(levels), most=MOST_LEVELS)
    buckets = np.append(np.asarray(hashed([str(level) for level in factor.levels], count)), -1)
    return _coded(Categories(buckets[factor.codes], list(range(count))), contrasts, spans_intercept=spans_intercept)


CODINGS: dict[str, Callable[..., _Coding]] = {
    "contr.treatment": partial(_with_reference, "treatment"),
    "contr.SAS": partial(_with_reference, "SAS"),
    "contr.sum": lambda: _Coding("sum", {}),
    "contr.helmert": lambda reverse=None, scale=None: _Coding("helmert", {"reverse": reverse, "scale": scale}),
    "contr.diff": lambda backward=None: _Coding("diff", {"backward": backward}),
    "contr.poly": _polynomial,
    "contr.custom": lambda contrasts, names=None: _Coding("custom", {"contrasts": contrasts, "names": names}),
    "Treatment": lambda reference=None: _Coding("treatment", {"base": reference}),
    "Poly": lambda scores=None: _Coding("poly", {"scores": scores}),
}
CODINGS |= {name: CODINGS[f"contr.{name.lower()}"] for name in ("Sum", "Helmert", "Diff")}

FACTOR_FUNCTIONS: dict[str, Callable[..., Categories]] = {
    "C": _coded,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "hashed": _hashed,
}

_OF_ONE = ("abs", "sqrt", "exp", "exp2", "expm1", "log2", "log10", "log1p", "sin", "cos", "tan", "floor", "sign")

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "c": lambda *items: list(items),
    **{name: partial(_unary, getattr(np, name)) for name in _OF_ONE},
    "log": _log,
    "exp10": lambda x: elementwise(np.power, 10.0, x),
    "ceiling": partial(_unary, np.ceil),
    "asin": partial(_unary, np.arcsin),
    "atanh": partial(_unary, np.arctanh),
    "round": lambda x, digits=0: _round(x, digits),
    "pmin": partial(_of_several, np.minimum),
    "pmax": partial(_of_several, np.maximum),
    "ifelse": choose,
    "as.numeric": _as_numeric,
    "mean": partial(_summary, np.mean),
    "median": partial(_summary, np.median),
    "sd": partial(_summary, partial(np.std, ddof=1)),
    "rank": _rank,
    "center": lambda x: _scale(x, scale=False),
    "scale": _scale,
    "standardize": _standardize,
    "poly": _poly,
    "smooth": smooth,
    "ns": natural,
    "bs": _b_spline,
    "cr": partial(_cubic_spline, "cr"),
    "cs": partial(_cubic_spline, "cs"),
    "cc": partial(_cubic_spline, "cc"),
    **FACTOR_FUNCTIONS,
    **CODINGS,
    **{
        f"np.{name}": partial(_unary if function.nin == 1 else _binary, function)
        for name, function in vars(np).items()
        if isinstance(function, np.ufunc) and function.nout == 1 and function.signature is None
    },
    "np.where": choose,
    "np.clip": _clip,
    "np.round": _round,
    "np.mean": partial(_summary, np.mean),
}

OF_ALL_ROWS = (
    "mean",
    "median",
    "sd",
    "rank",
    "center",
    "scale",
    "standardize",
    "poly",
    "smooth",
    "ns",
    "bs",
    "cr",
    "cs",
    "cc",
    "np.mean",
)
"""The functions whose value in one row depends on the other rows."""

NOT_OFFERED = {
    "is.na": "Rows with a missing value are dropped before any term is computed. Compute such a column first.",
    "lag": "Dropped rows would shift it. Compute the lag as a column first.",
    "offset": "In fit_regression, add it as a term. Otherwise subtract it from the outcome: 'y - baseline ~ g'.",
    "cbind": "For a binomial table, use it as the outcome of fit_regression, with family='binomial'.",
    "Surv": "For a Cox model, use it as the outcome of fit_regression.",
    "strata": "In a Cox model of fit_regression it can be added as a term of its own, but not crossed with another.",
    "cluster": "Give the column as the option cluster.",
    "Error": "For errors that allow for repeated measures, use fit_linear with cluster='id'.",
    "s": "For a flexible curve, write smooth(x). It has no penalty, so its tests hold their level.",
    "ordered": "For polynomial contrasts, use C(x, contr.poly).",
}


@cache
def signature(name: str) -> inspect.Signature:
    return inspect.signature(FUNCTIONS[name])


def first_argument(call: Node) -> Node:
    """Return the argument that a function transforms, also where it is given by keyword."""
    name = next(iter(signature(call.text).parameters))
    return call.children[call.labels.index(name if name in call.labels else "")]
