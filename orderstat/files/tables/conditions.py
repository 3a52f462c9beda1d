"""`where`: the rows that meet a condition in the formula language, and the count of the others."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import DataError, warn
from ...frames.columns import series
from ...frames.formulas.calculating.values import Column, Numbers, as_numbers
from ...frames.formulas.matrix.evaluation import Evaluator
from ...frames.formulas.parsing.formula import MOST_CHARACTERS
from ...frames.formulas.parsing.syntax import Parser, backtick_hint
from ...frames.formulas.tree import Node
from ...frames.selection import WHERE, exclusion_note
from ...language.tokens import Token
from ...language.vocabulary import normalized

_EXAMPLE = "as in \"age >= 18 & site != 'pilot'\""


def condition_columns(condition: Any) -> set[str]:
    """Return every word of a condition that may be a column, and refuse one that no data could make valid."""
    with _about_where(condition, ()):
        nodes = list(_parsed(condition, ()).walk())
    words = {node.text for node in nodes if node.kind == "constant" and node.text.isalpha()}  # such as TRUE
    return words.union(nodes[0].columns)


def rows_where(table: pd.DataFrame, condition: str) -> pd.DataFrame:
    """Return the rows that meet a condition, with their counts in `attrs`.

    Like R's `subset` and SPSS's `SELECT IF`, it leaves out a row for which the condition is missing.
    """
    with _about_where(condition, [normalized(str(name)) for name in table.columns]):
        truth = _truth(table, condition)
    keep = truth == 1
    kept = int(keep.sum())
    counts = {"rows": len(table), "kept": kept, "left_out": len(table) - kept, "missing": int(np.isnan(truth).sum())}
    record = {"condition": condition.strip(), **counts}
    advice = " To keep rows that lack a value x, add '| is.na(x)'." if counts["missing"] else ""
    if not kept:
        raise DataError(f"{exclusion_note(record)} No row is left: where names the rows to keep.{advice}")
    if counts["missing"]:
        warn(
            "dropped rows",
            f"{exclusion_note(record)}{advice} To leave them out without this warning, add '& !is.na(x)'.",
        )
    chosen = table[keep].reset_index(drop=True)
    for index, dtype in enumerate(chosen.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):  # a group that was left out is no empty group
            emptied = set(table.iloc[:, index].dropna().unique()) - set(chosen.iloc[:, index].unique())
            chosen.isetitem(index, chosen.iloc[:, index].cat.remove_categories(list(emptied)))
    chosen.attrs[WHERE] = record
    return chosen


@contextmanager
def _about_where(condition: Any, columns: Collection[str]) -> Iterator[None]:
    """Refuse a condition that is no text, and reword a formula's errors so that they speak of `where`."""
    if not isinstance(condition, str) or not condition.strip() or len(condition) > MOST_CHARACTERS:
        raise DataError(f"where must be a condition in text, {_EXAMPLE}, not {condition!r:.80}.")
    try:
        yield
    except DataError as error:
        message = str(error).removeprefix("Cannot evaluate the formula. ").replace("The formula", "The condition")
        has_words = re.search(r"(?i)\b(?:and|or|not|in)\b|&&|\|\|", re.sub(r"(['\"`%]).*?\1", "", condition))
        hint = "Write & for and, | for or, ! for not, and %in% c(...) for a list." if has_words else ""
        raise DataError(f"In where: {message}\n{hint or backtick_hint(condition, columns)}".strip()) from None


def _parsed(condition: str, columns: Collection[str]) -> Node:
    """Return a condition's tree, and refuse one that uses no column or cannot be true or false."""
    parser = _ConditionParser(condition, columns)
    tree = parser.expression()
    if parser.peek().kind != "end":
        raise parser.unexpected()
    if not tree.columns:
        raise DataError(f"The condition must use a column, {_EXAMPLE}.")
    is_arithmetic = tree.kind == "binary" and tree.labels[0] in ("+", "-", "*", "/", "%", "%%", "//", "%/%")
    if is_arithmetic or tree.kind in ("list", "mapping"):
        raise _not_a_condition()
    return tree


def _not_a_condition() -> DataError:
    return DataError(f"The condition must be true or false in each row, {_EXAMPLE}.")


def _truth(table: pd.DataFrame, condition: str) -> Array:
    """Return the condition's value in each row: 1, 0, or NaN where it is missing."""
    tree = _parsed(condition, [normalized(str(name)) for name in table.columns])
    for name in tree.columns:
        try:
            series(table, name)
        except DataError as error:
            raise DataError(f"{error} A label goes in quotes, {_EXAMPLE}.") from None
    columns = {name: Column(table, name, slice(None)) for name in tree.columns}
    truth = as_numbers(_ConditionEvaluator(condition, columns, {})._value(tree)).values
    if not np.isin(truth[~np.isnan(truth)], (0, 1)).all():
        raise _not_a_condition()
    return np.broadcast_to(truth, len(table))


class _ConditionParser(Parser):
    """A formula's parser with `is.na` added, since a condition sees missing values and a model does not."""

    def _call(self, name: Token) -> Node:
        """Read a call of `is.na`, or of any function that a formula offers."""
        if name.text != "is.na":
            return super()._call(name)
        argument = self.operand()
        return Node("call", name.text, name.start, argument.stop, children=(argument,), labels=("",))


class _ConditionEvaluator(Evaluator):
    def _value(self, node: Node) -> Any:
        """Compute an expression as a formula does, but with `is.na`, and with `%in%` false for a missing value."""
        if node.kind == "call" and node.text == "is.na":
            value = self._value(node.children[0])
            missing = value.missing if isinstance(value, Column) else np.isnan(as_numbers(value).values)
            return Numbers(missing.astype(float), "b")
        if node.kind == "binary" and node.labels[0] in ("==", "!=", "%in%"):
            self._require_quoted_identifiers(node)
        value = super()._value(node)
        if node.kind == "binary" and node.labels == ("%in%",):  # as in R, a missing value is in no list
            return Numbers(np.nan_to_num(value.values), "b")
        return value

    def _require_quoted_identifiers(self, node: Node) -> None:
        """Refuse a number that equals several identifiers: `id != 1.10` would leave out 1.1 as well."""
        written = [part.value for part in node.walk() if part.kind == "constant" and not isinstance(part.value, str)]
        for column in (self._columns[side.value] for side in node.children if side.kind == "column"):
            if written and not column.is_numeric:
                texts = pd.Series(series(column.frame, column.name).dropna().unique(), dtype=object)
                as_floats = pd.to_numeric(texts, errors="coerce").astype(float).dropna()
                if as_floats[as_floats.duplicated()].isin([float(number or 0) for number in written]).any():
                    raise self._fault(
                        node, f"Several identifiers in {column.name!r} are this number. Put it in quotes."
                    )
