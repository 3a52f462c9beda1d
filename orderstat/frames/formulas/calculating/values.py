"""What an expression in a formula can stand for: numbers, categories, a basis, or a column not yet read as either."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...._arrays import Array
from ....errors import DataError, warn
from ....language.levels import Level, quoted
from ...columns import EXACT_INTEGERS, MOST_LEVELS, VALUE_LABELS, factor, label, numbers, position, series, with_alias

MERGED = "merged_texts"
"""The key in `DataFrame.attrs` under which a column keeps two texts, such as 1.1 and 1.10, that became one number."""
_MOST_NUMBERED_GROUPS = 10
"""The most different numbers that a column of text may hold and surely be a factor; a rule of thumb."""


def warn_if_levels_merged(frame: pd.DataFrame, name: str) -> None:
    """Warn if two of a factor's texts in the file, such as 1.1 and 1.10, were read as one number."""
    if pair := frame.attrs.get(MERGED, {}).get(name):
        warn(
            "near-identical labels",
            f"Column {name!r} has both {pair[0]!r} and {pair[1]!r}, which are read as one number, and so as one level. "
            "If they differ, end the column's name in the file with '_id', and it keeps its text. "
            "Otherwise write them alike.",
        )


@dataclass(frozen=True, eq=False)
class Numbers:
    """Floats, one for each row or one for all. NaN is missing or undefined, also in a truth value."""

    values: Array
    kind: str = "f"
    """`b` for truth values, `i` for whole numbers and `f` otherwise. It decides how levels are labelled."""


@dataclass(frozen=True, eq=False)
class Categories:
    codes: Array
    """The position of each row's level; -1 where it is missing."""
    levels: list[Any]
    coding: Any = None
    """formulaic's contrasts; treatment coding by default."""
    spans_intercept: bool = True
    cautions: tuple[str, ...] = ()
    """Cautions that R would make another factor from the same call."""
    listed: tuple[Any, ...] = ()
    """The levels, if the call gave their order."""

    @cached_property
    def labels(self) -> list[str]:
        return [level if isinstance(level, Level) else label(level) for level in self.levels]

    def find(self, level: Any) -> int | None:
        """Return the position of a level, be it written as 2, 2.0 or '2'; or `None` if there is no such level."""
        index = position(self.labels, level)
        if index is None and isinstance(level, bool | int | float):  # also as a float32 column holds it
            index = next((i for i, known in enumerate(self.levels) if known in (level, float(np.float32(level)))), None)
        return index

    def with_levels(self, order: list[int]) -> "Categories":
        """Return the factor with just the levels in these positions, in this order."""
        recode = np.full(len(self.levels) + 1, -1)
        recode[order] = np.arange(len(order))
        return replace(self, codes=recode[self.codes], levels=[self.levels[index] for index in order])


class Logical(Categories):
    """Truth values as a factor."""


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns of a polynomial or spline, by their suffixes."""

    columns: dict[Any, Array]
    spans_intercept: bool = False


Value: TypeAlias = Numbers | Categories | Basis


@dataclass(frozen=True, eq=False)
class Learnt:
    """The value of a function that learns from the rows, as `scale` does their mean."""

    value: Numbers | Basis
    again: Callable[[Any], Numbers | Basis]
    """The function that applies what was learnt to another first argument."""

    @classmethod
    def of(cls, transformation: Callable[[Any], Numbers | Basis], x: Any) -> "Learnt":
        return cls(transformation(x), transformation)


@dataclass(frozen=True, eq=False)
class Column:
    """Some rows of a column. Its use decides how it is read, so that no dtype changes what a formula means."""

    frame: pd.DataFrame
    name: str
    rows: Array | slice

    @cached_property
    def _series(self) -> pd.Series:
        return series(self.frame, self.name)

    @cached_property
    def _factorized(self) -> tuple[Array, Any]:
        codes, distinct = pd.factorize(self._series)
        return codes, distinct

    def in_rows(self, rows: Array | slice) -> "Column":
        """Return the column in these rows. With all rows it is this object, which remembers what it has read."""
        return self if isinstance(rows, slice) and isinstance(self.rows, slice) else replace(self, rows=rows)

    @cached_property
    def _content(self) -> str:
        """pandas' word for what a column without a numeric dtype holds."""
        if isinstance(self._series.dtype, pd.CategoricalDtype):
            return "categorical"
        if isinstance(self._series.dtype, pd.StringDtype) and self._series.count():
            return "string"
        return str(pd.api.types.infer_dtype(self._series.dropna().astype(object)))

    @cached_property
    def is_numeric(self) -> bool:
        return self._series.dtype.kind in "biuf" or self._content in ("decimal", "floating", "mixed-integer-float")

    @property
    def is_float32(self) -> bool:
        return getattr(self._series.dtype, "numpy_dtype", self._series.dtype) == np.float32  # type: ignore[no-any-return]

    @property
    def is_ordered(self) -> bool:
        return bool(getattr(self._series.dtype, "ordered", False))

    @cached_property
    def every_level(self) -> Categories:
        """The column as a factor, in which a Categorical also keeps its levels without rows."""
        if self._content == "categorical":
            return Categories(self._series.cat.codes.to_numpy()[self.rows], list(self._series.cat.categories))
        return self.categories

    @cached_property
    def is_measurement(self) -> bool:
        """Whether the column, as a term of its own, is a covariate rather than a factor."""
        if self.is_numeric or self._series.dtype.kind in "mMc":
            return True
        if self._content == "categorical":
            return False
        codes, distinct = self._factorized
        if len(distinct) <= _MOST_NUMBERED_GROUPS:
            return False
        readable = pd.to_numeric(pd.Series(distinct).astype(object), errors="coerce")
        are_codes = self._content == "string" and readable.notna().all() and (readable % 1 == 0).all()
        row_is_number = readable.notna().to_numpy()[codes[codes >= 0]]
        # Many different numbers and a few words are a damaged measurement, not hundreds of groups.
        return bool(readable.nunique() > _MOST_NUMBERED_GROUPS and row_is_number.mean() > 0.5 and not are_codes)

    @cached_property
    def missing(self) -> Array:
        """A mask of the rows whose value is missing or blank."""
        if self._series.dtype.kind in "iu":
            return np.asarray(self._series.isna().to_numpy()[self.rows])
        if self.is_numeric:
            return np.isnan(self.numbers.values)
        codes, values = self._factorized
        blank = np.array([isinstance(value, str) and not value.strip() for value in values] + [True])
        return np.asarray(blank[codes][self.rows])

    @cached_property
    def numbers(self) -> Numbers:
        """The values in these rows. Whole numbers that floats would merge are refused."""
        kind = self._series.dtype.kind
        is_whole = kind in "iu" and not self._series.hasnans
        values = numbers(self.frame, self.name)
        has_long_integers = kind in "iu" and (np.abs(values) > EXACT_INTEGERS).any()
        if has_long_integers and pd.Series(values).nunique() < self._series.nunique():
            raise DataError(
                f"Column {self.name!r} holds whole numbers that are too long to tell apart in floating point. "
                f"Subtract a constant from it first, or write C({quoted(self.name)}) for a factor."
            )
        if kind == "b":
            return Numbers(values[self.rows], "b")
        return Numbers(values[self.rows], "i" if is_whole else "f")

    @cached_property
    def categories(self) -> Categories:
        """The levels in these rows: in a Categorical's own order, else by size or by the alphabet."""
        categories = self._categories_without_aliases()
        warn_if_levels_merged(self.frame, self.name)
        if aliases := self.frame.attrs.get(VALUE_LABELS, {}).get(self.name):
            levels = [
                with_alias(label(level), aliases) if label(level) in aliases else level for level in categories.levels
            ]
            return replace(categories, levels=levels)
        return categories

    def _categories_without_aliases(self) -> Categories:
        """Return the factor of the levels that occur in these rows, before any value labels are attached."""
        if self._series.dtype.kind in "iu":  # long identifiers differ in digits that a float lacks
            return _distinct(self._series.iloc[self.rows], int)
        if self.is_numeric:
            numeric = self.numbers
            is_whole = numeric.kind == "f" and (numeric.values % 1 == 0).all()
            return as_categories(replace(numeric, kind="i") if is_whole else numeric)
        coded = factor(self.frame, self.name)
        every = Categories(coded.codes[self.rows], coded.labels)
        seen = [int(code) for code in np.unique(every.codes) if code >= 0]
        if self._content != "categorical":
            seen.sort(key=coded.labels.__getitem__)
        return every.with_levels(seen)

    def as_term(self) -> Numbers | Categories:
        """Return the column as a term of the model: numbers for a measurement, and otherwise a factor."""
        if self.is_measurement:
            self._warn_if_labelled()
            return self.numbers
        if self._content == "integer":
            warn(
                "column type",
                f"Column {self.name!r} holds whole numbers with the dtype object, and is used as a factor. "
                f"Write C({quoted(self.name)}) for that, or convert it with pandas.to_numeric for a covariate.",
            )
        return self.categories

    def _warn_if_labelled(self) -> None:
        """Warn if a covariate's values all have labels: codes of groups, as haven saves them, pass for numbers.

        Two codes give the same fit either way, and get no warning.
        """
        labels = self.frame.attrs.get(VALUE_LABELS, {}).get(self.name, {})
        if len(labels) > 2 and all(label(value) in labels for value in self._series.dropna().unique()):
            warn(
                "column type",
                f"Every value of {self.name!r} has a label, but the column holds numbers and gets one slope. "
                f"Write C({quoted(self.name)}) for groups, or as.numeric({quoted(self.name)}) for the slope.",
            )


def as_numbers(value: Any) -> Numbers:
    """Return a column or a constant as numbers, and refuse anything else."""
    if isinstance(value, Column):
        return value.numbers
    if isinstance(value, Numbers):
        return value
    if isinstance(value, bool):
        return Numbers(np.array(float(value)), "b")
    if isinstance(value, int | float):
        return Numbers(np.array(float(value)), "i" if type(value) is int else "f")
    raise DataError(f"Numbers are needed here, not {described(value)}.")


def as_categories(value: Any) -> Categories:
    """Return a value as a factor. Numbers get a level for each distinct finite value, in rising order."""
    if isinstance(value, Column):
        return value.categories
    if isinstance(value, Categories):
        return value
    if isinstance(value, str):
        return Categories(np.array(0), [value])
    numeric = as_numbers(value)
    values = np.atleast_1d(numeric.values)
    finite = np.where(np.isfinite(values), values, np.nan)
    if numeric.kind == "b":
        return _distinct(finite, bool)
    is_whole = numeric.kind == "i" and not (np.nan_to_num(finite) % 1).any()
    return _distinct(finite, int if is_whole else float)


def _distinct(values: Any, kind: type) -> Categories:
    """Return the factor of the sorted distinct values, whose levels have the type `kind`."""
    codes, levels = pd.factorize(values, sort=True)
    require_few_levels(len(levels))
    return Categories(codes, [kind(level) for level in levels])


def require_few_levels(count: int) -> None:
    """Refuse a factor with more than `MOST_LEVELS` levels."""
    if count > MOST_LEVELS:
        raise DataError(
            f"This factor has {count:,} levels; the limit for categories is {MOST_LEVELS}. "
            "If it is a measurement, use it as a covariate."
        )


def is_labels(value: Any) -> bool:
    """Return whether a value is text or categories."""
    return isinstance(value, str | Categories) or (isinstance(value, Column) and not value.is_numeric)


def as_option(value: Any) -> Any:
    """Return an argument that is the same for all rows, such as `df=4` or `levels=['a', 'b']`, as plain Python."""
    if isinstance(value, list):
        return [as_option(item) for item in value]
    if isinstance(value, dict):
        return {key: as_option(item) for key, item in value.items()}
    if isinstance(value, Numbers) and not value.values.ndim and np.isfinite(value.values):
        number = float(value.values)
        if value.kind == "b":
            return bool(number)
        return int(number) if number.is_integer() else number
    if isinstance(value, Column | Numbers | Categories | Basis):
        raise DataError(f"An option must be a finite number, a text in quotes or a list, not {described(value)}.")
    return value


def described(value: Any) -> str:
    """Return the words for a value in a message, such as "the column 'age'"."""
    if isinstance(value, Column):
        return f"the column {value.name!r}"
    if isinstance(value, str):
        return f"the text {value!r}"
    words = {Numbers: "these numbers", Categories: "a factor", Basis: "several columns", list: "a list"}
    return words.get(type(value), "an option")
