"""Data frames in R's files. rdata parses them; converting only the frames keeps other objects out of the way."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import optional
from ...frames.formulas.calculating.dates import DAYS

Labels = dict[str, dict[Any, str]]
"""For some columns, the labels of their values."""
_MOST_DATES = 20
"""The most distinct dates that get labels. More are likelier a measurement than groups or occasions."""
_FARTHEST_DAY = 1e7
"""The days from 1970, some 27,000 years, beyond which a value such as R's infinite date gets no label."""


def data_frames(raw: bytes, stem: str, suffix: str, encoding: str | None) -> dict[str, "RFrame"]:
    """Return the data frames in an R file by their names, not yet converted. A lone one is named `stem`."""
    rdata = optional("rdata", "files")
    expanders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
    expanders[b"deferred_string"] = partial(_deferred_text, expanders[b"deferred_string"])
    extension = ".rds" if suffix == ".rds" else ".rda"
    parsed = rdata.parser.parse_data(raw, extension=extension, altrep_constructor_dict=expanders)
    reader = _Reader(parsed, rdata.conversion.SimpleConverter(default_encoding=encoding))
    objects = {stem: parsed.object} if suffix == ".rds" else dict(reader.pairs(parsed.object))
    if suffix == ".rds" and _kind(parsed.object) == "VEC" and not reader.is_frame(parsed.object):  # a list of tables
        objects = dict(zip(reader.attribute(parsed.object, "names"), parsed.object.value, strict=False))
    return {str(name): RFrame(reader, r_object) for name, r_object in objects.items() if reader.is_frame(r_object)}


def _deferred_text(expand: Callable[[Any], Any], state: Any) -> Any:
    """Return the texts of `as.character(x)`, which R saves as the numbers `x`, with missing ones kept missing."""
    numbers, rest = state.value
    values = np.ma.getdata(numbers.value)
    missing = np.ma.getmaskarray(numbers.value) | np.isnan(values)
    values = np.where(missing, 0, values)
    if values.dtype.kind == "f":  # R writes 15 digits, so that 0.1 + 0.2 is in the group 0.3
        values = np.array([float(f"{number:.15g}") if number % 1 else number for number in values.tolist()])
    info, texts = expand(replace(state, value=(replace(numbers, value=values), rest)))
    return info, [replace(text, value=None) if gap else text for text, gap in zip(texts, missing, strict=True)]


def _kind(r_object: Any) -> str:
    return str(r_object.info.type.name)


@dataclass(frozen=True, eq=False)
class _Reader:
    parsed: Any
    converter: Any

    def plain(self, r_object: Any) -> Any:
        """Return a vector's values, without what its attributes would make of them."""
        bare = replace(r_object, attributes=None, info=replace(r_object.info, object=False, attributes=False))
        self.converter._reset()  # it remembers objects by their addresses, which these copies reuse
        return self.converter.convert(replace(self.parsed, object=bare))

    def pairs(self, pairlist: Any) -> Iterator[tuple[str, Any]]:
        """Yield each name and object in one of R's pairlists."""
        while pairlist is not None and _kind(pairlist) == "LIST":
            yield str(self.plain(pairlist.tag.referenced_object or pairlist.tag)), pairlist.value[0]
            pairlist = pairlist.value[1]

    def attribute(self, r_object: Any, name: str) -> list[Any]:
        """Return the values of an R object's attribute, or an empty list if it has none of that name."""
        vector = dict(self.pairs(r_object.attributes)).get(name)
        return [] if vector is None else list(self.plain(vector).tolist())

    def is_frame(self, r_object: Any) -> bool:
        return _kind(r_object) == "VEC" and "data.frame" in self.attribute(r_object, "class")


@dataclass(frozen=True, eq=False)
class RFrame:
    reader: _Reader
    r_object: Any

    def read(self) -> tuple[pd.DataFrame, Labels]:
        """Return the data frame as a table, and the labels of its columns' values."""
        names = []
        columns = []
        labels: Labels = {}
        days = {}
        for name, r_object in zip(self.reader.attribute(self.r_object, "names"), self.r_object.value, strict=True):
            for title, values in self._columns(str(name), r_object):
                names.append(title)
                columns.append(pd.Series(values))
            if "Date" in self.reader.attribute(r_object, "class"):
                labels[str(name)] = _dates(columns[-1])
                days[str(name)] = True
            if (coded := dict(self.reader.pairs(r_object.attributes)).get("labels")) is not None:  # haven's
                labels[str(name)] = dict(
                    zip(self.reader.plain(coded).tolist(), self.reader.attribute(coded, "names"), strict=False)
                )
        table = pd.concat(columns, axis=1).set_axis(names, axis=1) if columns else pd.DataFrame()
        if days:
            table.attrs[DAYS] = days
        return table, labels

    def _columns(self, name: str, r_object: Any) -> list[tuple[str, Any]]:
        """Return the name and values of a vector; for a matrix or a nested table, of R's `name.1`, `name.2`, ..."""
        reader = self.reader
        if reader.is_frame(r_object):
            return [(f"{name}.{title}", values) for title, values in RFrame(reader, r_object).read()[0].items()]
        if _kind(r_object) not in ("LGL", "INT", "REAL", "CPLX", "STR"):
            return [(name, pd.array(["<list>"] * len(r_object.value), dtype="string"))]
        values = reader.plain(r_object)
        shape = reader.attribute(r_object, "dim")
        if len(shape) == 2 and shape[1] > 1:  # stored column by column
            return [
                (f"{name}.{number}", _typed(matrix_column))
                for number, matrix_column in enumerate(np.split(values, shape[1]), 1)
            ]
        kinds = reader.attribute(r_object, "class")
        if "factor" in kinds:
            # R's addNA makes a level of the missing value.
            levels = ["<NA>" if level is None else level for level in reader.attribute(r_object, "levels")]
            codes = np.ma.filled(values, 0) - 1
            return [(name, pd.Categorical.from_codes(codes, pd.Index(levels), "ordered" in kinds))]
        if "integer64" in kinds:  # whole numbers in the bits of doubles
            whole = np.ascontiguousarray(np.ma.getdata(values), dtype=np.float64).view(np.int64)
            return [(name, pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))]
        column = pd.Series(_typed(values))
        is_missing = column.isin(reader.attribute(r_object, "na_values"))
        if span := reader.attribute(r_object, "na_range"):
            is_missing |= column.between(*span).fillna(value=False)
        return [(name, column.mask(is_missing) if is_missing.any() else column)]


def _dates(days: pd.Series) -> dict[Any, str]:
    """Return labels for a column of few dates, which may be groups or occasions. Its values stay numbers, as in R."""
    distinct = days.dropna().unique()
    if len(distinct) > _MOST_DATES:
        return {}
    return {day: str(np.datetime64(int(day // 1), "D")) for day in distinct if abs(day) < _FARTHEST_DAY}


def _typed(values: Array) -> Any:
    """Return a masked vector as an array whose type can hold missing values."""
    mask = np.ma.getmaskarray(values)
    if values.dtype.kind == "i":
        return pd.arrays.IntegerArray(np.ma.getdata(values).astype(np.int32), mask)
    if values.dtype.kind == "b":
        return pd.arrays.BooleanArray(np.ma.getdata(values), mask)
    return pd.array(values, dtype="string") if values.dtype.kind in "OU" else np.ma.filled(values, np.nan) + 0
