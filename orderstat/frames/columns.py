"""Columns of a user's table as plain arrays, or an error that names the column."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._arrays import Array
from .._options import listing, suggestion
from ..errors import DataError, warn
from ..language.levels import Level, level
from ..language.vocabulary import normalized, same_number

Table: TypeAlias = Any
"""A pandas or Polars DataFrame, an Arrow table, or a mapping of columns."""

MOST_LEVELS = 1000
"""The most levels of a factor. A column with more is likelier a measurement, and its indicators would fill memory."""
LARGEST_VALUE = 1e100
"""The largest size of a value in the data or a design, which keeps sums of squares far from overflowing."""
EXACT_INTEGERS = 2**53
"""The size up to which floats tell whole numbers apart."""
EVERY_COLUMN = "."
"""The name that, among the columns that an analysis wants, asks for all the others too, as a formula's dot does."""
VALUE_CODES = "value_codes"
"""The key in `DataFrame.attrs` under which a labelled column, such as a rating from SPSS, keeps its numbers."""
VALUE_LABELS = "value_labels"
"""The key in `DataFrame.attrs` under which a column of numbers keeps the labels that some of its values have."""
_TRUTH = {"true": 1, "false": 0}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DIGITS = re.compile(r"([0-9]+)")


def with_alias(text: str, aliases: Mapping[str, str]) -> str:
    """Return the text as a level that also answers to its value label, if `aliases` has one for it."""
    return level(text, alias=aliases[text]) if text in aliases else text


def as_frame(data: Table) -> pd.DataFrame:
    """Return a pandas view of the table, to which nothing here writes."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "get_columns"):  # Polars, whose own conversion would need pyarrow
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(f"The columns do not form a table: {error}.") from error
    raise DataError(
        f"data must be a DataFrame or a mapping of columns, not {type(data).__name__}. "
        "For a file, use orderstat.read_table(path)."
    )


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    return column.to_numpy()


def as_names(option: str, names: Any) -> list[Any]:
    """Return one name or several as a list, which is empty for `None`."""
    if names is None:
        return []
    if isinstance(names, set | frozenset):
        raise DataError(f"{option} must be a list: a set has no order.")
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def require_distinct_roles(roles: Mapping[str, Sequence[Any]]) -> None:
    """Refuse a column that is named twice, in one role or in two."""
    seen: dict[str, str] = {}
    for role, names in roles.items():
        for name in map(str, names):
            if name in seen:
                where = f"twice in {role}" if seen[name] == role else f"both as {seen[name]} and as {role}"
                raise DataError(f"{name!r} is used {where}. Give each column one role.")
            seen[name] = role


def series(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return the one column of this name, however its accented letters are encoded."""
    if not pd.api.types.is_hashable(name) or isinstance(name, pd.Series):
        raise DataError(f"Expected the name of one column, not a {type(name).__name__}.")
    names = frame.columns
    # Among text, an ASCII name has no second spelling, so it is found without a look at every column.
    is_plain = isinstance(name, str) and name.isascii() and names.inferred_type == "string" and names.is_unique
    column = frame[name] if is_plain and name in names else frame.iloc[:, _column_number(frame, name)]
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's dictionary, which has an order
        return pd.Series(column.array.__arrow_array__().to_pandas().array, index=column.index, name=column.name)
    return column


def _column_number(frame: pd.DataFrame, name: Any) -> int:
    """Return the position of the column with this name, and refuse if there is none or more than one."""
    matches = [i for i, title in enumerate(frame.columns) if normalized(str(title)) == normalized(str(name))]
    if not matches and isinstance(name, int | float):  # among floats, the column 1 is named 1.0
        matches = [i for i, title in enumerate(frame.columns) if isinstance(title, float) and title == name]
    if not matches:
        raise no_such_column(frame, name)
    if len(matches) > 1:
        raise DataError(f"There are {len(matches)} columns named {name!r}. Rename all but one.")
    return matches[0]


def no_such_column(frame: pd.DataFrame, name: Any) -> DataError:
    return DataError(
        f"There is no column {name!r}.{suggestion(name, frame.columns)} The columns are: {listing(frame.columns)}."
    )


def numbers(frame: pd.DataFrame, name: Any, as_factor: str = "use it as a categorical one") -> Array:
    """Return a column as floats, with NaN for missing values. It may share memory with the table.

    `as_factor` is the advice for a column that holds labels.
    """
    column = series(frame, name)
    if column.dtype.kind in "mMc":
        raise DataError(f"Column {name!r} holds {column.dtype} values. Convert it to real numbers.")
    if column.dtype.kind not in "biuf":
        column = _parsed_numbers(column, name, frame.attrs.get(VALUE_CODES, {}).get(name), as_factor)
    values: Array = column.to_numpy() if column.dtype == np.float64 else column.to_numpy(float, na_value=np.nan)
    if (wild := np.flatnonzero((values > LARGEST_VALUE) | (values < -LARGEST_VALUE))).size:
        raise DataError(f"Column {name!r} has {values[wild[0]]} in data row {wild[0] + 1}. Correct or remove it.")
    return values


def _parsed_numbers(column: pd.Series, name: Any, codes: Mapping[Any, float] | None, as_factor: str) -> pd.Series:
    """Return a column of texts or objects as numbers, or refuse it. `codes` are the numbers behind its labels."""
    raw = column.astype(object)
    if codes:
        raw = raw.map(lambda value: codes.get(value, value))
    elif any(str(value).strip().lower() in _TRUTH for value in raw.dropna().iloc[:1]):
        raw = raw.map(lambda value: _TRUTH.get(str(value).strip().lower(), value))
    column = pd.to_numeric(raw, errors="coerce")
    suspects = np.flatnonzero(column.isna().to_numpy() & raw.notna().to_numpy())
    if (row := next((i for i in suspects if str(raw.iloc[i]).strip()), None)) is not None:
        if column.isna().all() and len(labels := raw.dropna().map(label).replace("", None).dropna().unique()) == 2:
            raise DataError(
                f"Column {name!r} must hold numbers, but has the labels {labels[0]!r} and {labels[1]!r}. For a "
                f"factor, {as_factor}. For an outcome, say which is the event: recode that one as 1 and the other "
                f"as 0, as data[{name!r}] == {max(labels)!r} does."
            )
        raise DataError(
            f"Column {name!r} must hold numbers, but data row {row + 1} has {raw.iloc[row]!r}. Correct it, "
            f"declare it missing (na in read_table, --na), or if the column is a factor, {as_factor}."
        )
    return column


def label(value: Any) -> str:
    """Return a category's text. The 1.0 that a missing value makes of 1 still reads 1."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return normalized(str(value)).strip()


def position(labels: Sequence[str], value: Any) -> int | None:
    """Return where a user's label stands among `labels`, or `None`. It may be quoted, a number, or an alias."""
    text = label(value)
    bare = text.strip("`'\"").strip()
    for candidate in (text, bare):
        if candidate in labels:
            return labels.index(candidate)
    if (number := same_number(bare, labels)) is not None:
        return labels.index(number)
    return next((index for index, known in enumerate(labels) if isinstance(known, Level) and known.alias == bare), None)


def required_position(labels: Sequence[str], value: Any, column: Any) -> int:
    """Return where a user's label stands among a column's `labels`, and refuse one that is not there."""
    index = position(labels, value)
    if index is None:
        raise DataError(
            f"{value!r} is not a level of {column!r}.{suggestion(value, labels)} The levels are: {listing(labels)}."
        )
    return index


@dataclass(frozen=True, eq=False)
class Factor:
    codes: Array
    """The position of each row's label; -1 where it is missing."""
    labels: list[str]
    ordered: bool
    """Whether the order is the user's, or that of numbers, rather than the alphabet's."""
    unused: list[str]
    """The declared categories that no row has."""


def factor(frame: pd.DataFrame, name: Any, levels: Sequence[Any] | None = None, control: Any = None) -> Factor:
    """Code a column, in the order of `levels`, else of its categories, else a natural sort."""
    column = series(frame, name)
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    codes, values = _distinct_values(column)
    texts = _checked_texts(frame, name, values, is_declared, is_listed=levels is not None)
    categories = [label(value) for value in column.dtype.categories.tolist()] if is_declared else []

    labels = [text for text in texts if text]
    if levels is not None:
        labels = _in_listed_order(labels, levels, name)
    elif not is_declared:
        labels = [level(text) for text in sorted(labels, key=_natural)]
    elif name in frame.attrs.get(VALUE_CODES, {}) or has_chosen_order(column.dtype):
        labels = [level(text, rank=categories.index(text)) for text in labels]
    else:
        labels = [level(text) for text in labels]
    if control is not None:
        labels.insert(0, labels.pop(required_position(labels, control, name)))

    recode = np.array([labels.index(text) if text else -1 for text in texts] + [-1], dtype=np.int16)
    unused = [text for text in categories if text not in texts]
    is_ordered = levels is not None or is_declared or all(map(_NUMBER.fullmatch, labels))
    return Factor(recode[codes], labels, is_ordered, unused)


def _checked_texts(frame: pd.DataFrame, name: Any, values: list[Any], is_declared: bool, is_listed: bool) -> list[str]:
    """Return the labels of a column's distinct values, and refuse too many or any that are hard to tell apart."""
    if len(values) > MOST_LEVELS:
        raise DataError(
            f"Column {name!r} has {len(values):,} different values; the limit for categories is {MOST_LEVELS}. "
            "If it is a measurement, use it as a continuous variable."
        )
    aliases = frame.attrs.get(VALUE_LABELS, {}).get(name, {})
    texts = [with_alias(label(value), aliases) for value in values]
    _require_distinct(name, values, texts, is_declared, is_listed)
    if not is_listed:
        _warn_of_stray_punctuation(name, texts)
    return texts


def _in_listed_order(labels: list[str], levels: Sequence[Any], name: Any) -> list[str]:
    """Return a column's labels in the order of the user's `levels`, which must name each of them once."""
    order = [required_position(labels, listed, name) for listed in levels]
    if sorted(order) != list(range(len(labels))):
        raise DataError(
            f"levels must name each level of {name!r} once: {listing(labels)}. "
            "To leave a group out, filter the data first."
        )
    # Labels that come from an earlier fit keep what was known of their order.
    ranks = [listed.rank if isinstance(listed, Level) else rank for rank, listed in enumerate(levels)]
    return [level(labels[index], rank=rank) for index, rank in zip(order, ranks, strict=True)]


def _distinct_values(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's code (-1 if missing) and the distinct values. Categories keep their order."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.array.factorize()
        return codes, values.tolist()
    codes = column.array.codes
    categories = column.dtype.categories.tolist()
    is_used = np.bincount(codes[codes >= 0], minlength=len(categories)) > 0
    positions = np.append(is_used.cumsum() - 1, -1)
    return positions[codes], list(compress(categories, is_used))


def has_chosen_order(dtype: Any) -> bool:
    """Return whether someone chose the order of a Categorical, rather than leaving it alphabetical.

    pandas and R each sort new categories by the alphabet in different ways, so several ways are tried.
    """
    texts = [label(value) for value in dtype.categories.tolist()]
    return bool(dtype.ordered) or all(
        texts != sorted(texts, key=key) for key in (str, str.casefold, _natural, _letters)
    )


def _letters(text: str) -> str:
    """Return a key that sorts by letters and digits alone, whatever their case and accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFD", text.casefold())))


def _natural(text: str) -> tuple[Any, ...]:
    """Return the key of a natural sort: numbers first and by size, and `t2` before `t10`."""
    if _NUMBER.fullmatch(text):
        return 0, float(text)
    parts = _DIGITS.split(text.casefold())
    return 1, [int(part) if index % 2 else part for index, part in enumerate(parts)], text


def _require_distinct(name: Any, values: list[Any], texts: list[str], declared: bool, listed: bool) -> None:
    """Refuse labels that differ only by case or spaces, unless the user declared or listed them as levels."""
    seen: dict[str, tuple[Any, str]] = {}
    for value, text in zip(values, texts, strict=True):
        key = "".join(text.casefold().split())
        if text and key in seen:
            message = (
                f"Column {name!r} has the labels {seen[key][0]!r} and {value!r}, which differ only by case or spaces."
            )
            if texts.count(text) > 1 or not (declared or listed):
                raise DataError(
                    f"{message} Make them the same; or, if they are different groups, rename one or name all levels."
                )
            if not listed:
                warn("near-identical labels", f"{message} They are treated as different groups.")
        seen[key] = value, text


def _warn_of_stray_punctuation(name: Any, texts: list[str]) -> None:
    """Warn of labels that differ only by punctuation at their ends, as `control` and `control.` do."""
    seen: dict[str, str] = {}
    for text in texts:
        key = text.casefold().strip(" .,;:!?*'\"`´")
        if any(map(str.isalpha, key)) and seen.setdefault(key, text).casefold() != text.casefold():
            warn(
                "near-identical labels",
                f"Column {name!r} has the labels {seen[key]!r} and {text!r}, which are treated as different groups. "
                "If one is a typing error, correct it; otherwise name all levels.",
            )
