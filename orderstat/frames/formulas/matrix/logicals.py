"""Which true-or-false variables must be coded as factors.

In R each is a factor. One 0/1 column usually gives the same model, with shorter names. It does not in `f / x`, `x:f`
or `0 + f`, where the false rows would get no slope or mean of their own.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ...._arrays import as_divisor, norms
from ...columns import LARGEST_VALUE
from ..calculating.values import Logical, Numbers, Value, as_categories
from ..parsing.formula import Formula
from .coding import coded


def logical_factors(values: Mapping[int, Value]) -> dict[int, Value]:
    """Return each true-or-false variable as a factor. An incomplete one stays a number, which FIML can model."""
    factors = {
        position: as_categories(value)
        for position, value in values.items()
        if isinstance(value, Numbers) and value.kind == "b" and not np.isnan(value.values).any()
    }
    return {position: Logical(factor.codes, factor.levels) for position, factor in factors.items()}


def needed_factors(
    formula: Formula, values: Mapping[int, Value], factors: Mapping[int, Value], size: int
) -> dict[int, Value]:
    """Return those of the logical `factors` whose 0/1 column in `values` would give a smaller model."""
    if not factors or set(spanned_terms(formula, values)) == set(spanned_terms(formula, {**values, **factors})):
        return {}

    # The terms do not tell all: in `x + I(x - 5):I(x > 5)`, x already holds the slope of the false rows.
    def rank(chosen: Mapping[int, Value]) -> int:
        """Return the rank of the design in which the `chosen` variables are factors."""
        x = np.nan_to_num(coded(formula, {**values, **chosen}, size)[0]).clip(-LARGEST_VALUE, LARGEST_VALUE)
        singular_values = np.linalg.svd(x / as_divisor(norms(x.T)), compute_uv=False)
        is_nonzero = singular_values > 1e-10
        return int(is_nonzero.sum())

    full = rank(factors)
    needed = dict(factors)
    for position in reversed(list(factors)):
        others = {key: factor for key, factor in needed.items() if key != position}
        if rank(others) >= full:
            needed = others
    return needed


def spanned_terms(formula: Formula, values: Mapping[int, Value]) -> Iterator[frozenset[int]]:
    """Yield the formula's terms and those that they imply: a term with factors spans those without each of them."""
    seen: set[frozenset[int]] = set()
    pending = [frozenset(term.variables) for term in formula.terms]
    while pending:
        term = pending.pop()
        if term not in seen:
            seen.add(term)
            yield term
            pending += [term - {position} for position in term if getattr(values[position], "spans_intercept", False)]
