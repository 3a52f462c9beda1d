"""The columns of a formula's terms, in the order and with the names that formulaic gives them."""

from collections.abc import Iterable, Mapping
from functools import cache
from itertools import product

import numpy as np

from ...._arrays import Array
from ....errors import DataError
from ..calculating.values import Basis, Categories, Logical, Value
from ..parsing.formula import Formula

_MOST_CROSSED = 16
"""The most factors in one term. Each doubles the number of parts that the term spans."""

Part = frozenset[tuple[int, bool]]
"""A product of variables, each by its position and whether it is coded by contrasts rather than in full."""


def coded(formula: Formula, values: Mapping[int, Value], size: int) -> tuple[Array, list[str], list[int]]:
    """Return the design's columns, their names, and how many each term has."""

    @cache
    def columns_of(position: int, by_contrasts: bool) -> tuple[Array, list[str]]:
        columns, suffixes = _columns(values[position], by_contrasts)
        return columns, [formula.variables[position].name + suffix for suffix in suffixes]

    blocks = [np.zeros((0, size))]
    names: list[str] = []
    widths = []
    spanned: set[Part] = set()
    for term in formula.terms:
        new = [part for part in _parts(term.variables, values) if part not in spanned]
        spanned.update(new)
        before = len(names)
        for part in map(dict, _merged(new)):
            block = np.full((1, size), float(term.scale))
            labels: list[tuple[str, ...]] = [()]
            for position in (variable for variable in term.variables if variable in part):  # the first varies fastest
                columns, column_names = columns_of(position, part[position])
                with np.errstate(all="ignore"):
                    block = (columns[:, None] * block).reshape(-1, size)
                labels = [(*earlier, name) for name in column_names for earlier in labels]
            blocks.append(block)
            names += [":".join(label) or "Intercept" for label in labels]
        widths.append(len(names) - before)
    return np.concatenate(blocks).T, names, widths


def _parts(variables: Iterable[int], values: Mapping[int, Value]) -> list[Part]:
    """Return the parts that a term spans: each product of its factors' contrasts, times its other variables.

    A factor's indicators span the constant and its contrasts, so each factor is either in a part or left out.
    """
    choices: list[list[list[tuple[int, bool]]]] = []
    for position in variables:
        if getattr(values[position], "spans_intercept", False):
            choices.append([[(position, True)], []])  # by its contrasts, or as the constant
        else:
            choices.append([[(position, False)]])
    if sum(len(codings) > 1 for codings in choices) > _MOST_CROSSED:
        raise DataError("The formula crosses too many factors in one term. Combine them into one column.")
    return [frozenset(member for chosen in combination for member in chosen) for combination in product(*choices)]


def _merged(parts: Iterable[Part]) -> list[Part]:
    """Merge each part that has a factor's contrasts with the same part without that factor, into its indicators."""
    kept: dict[Part, int] = {}
    for part in sorted(parts, key=len):
        partners = [part - {member} for member in part if member[1] and part - {member} in kept]
        if partners:
            partner = min(partners, key=kept.__getitem__)
            ((position, _),) = part - partner
            again = _merged([*(other for other in kept if other != partner), partner | {(position, False)}])
            kept = {other: place for place, other in enumerate(again)}
        else:
            kept[part] = len(kept)
    return list(kept)


def _columns(value: Value, by_contrasts: bool) -> tuple[Array, list[str]]:
    """Return a variable's columns, of shape `(columns, rows)`, and what each adds to the variable's name."""
    first = 1 if by_contrasts else 0  # contrasts leave out the reference
    if isinstance(value, Basis):
        keys = list(value.columns)[first:]
        return np.array([value.columns[key] for key in keys], ndmin=2), [f"[{key}]" for key in keys]
    if not isinstance(value, Categories):
        return np.reshape(value.values, (1, -1)), [""]
    levels = value.levels
    if value.coding is None or (by_contrasts and len(levels) == 1):
        prefix = "T." if by_contrasts else ""
        suffixes = [f"[{prefix}{level}]" for level in levels[first:]]
        if isinstance(value, Logical):  # true against false has one name, as a number or as a factor
            suffixes = [suffix.replace("[T.True]", "") for suffix in suffixes]
        return value.codes == np.arange(first, len(levels))[:, None], suffixes
    matrix = value.coding.get_coding_matrix(levels, reduced_rank=by_contrasts)
    pattern = value.coding.get_factor_format(levels, reduced_rank=by_contrasts)
    fields = value.coding.get_coding_column_names(levels, reduced_rank=by_contrasts)
    return matrix.to_numpy(float).T[:, value.codes], [pattern.format(name="", field=field) for field in fields]
