"""Formulas, evaluated by formulaic on the rows that are complete."""

import ast
import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..errors import DataError
from .columns import factor, numbers, series
from .estimates import MOST_PARAMETERS

MOST_CHARACTERS = 20_000
MOST_EXPANSION = 100_000
_CODINGS = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")


@dataclass(frozen=True, eq=False)
class Matrices:
    y: Array
    x: Array
    names: list[str]
    levels: dict[str, list[Any]]
    """The levels of each categorical factor."""
    spec: Any


def parse_formula(formula: str, columns: list[str]) -> Any:
    """formulaic's reading of a formula that is safe to evaluate."""
    from formulaic import Formula

    if not isinstance(formula, str) or "~" not in formula or len(formula) > MOST_CHARACTERS:
        raise DataError(
            f"A formula has an outcome, a tilde and terms, as in 'y ~ a + b', in at most {MOST_CHARACTERS:,} "
            f"characters; this is {formula!r:.80}."
        )
    if _expansion(formula, len(columns)) > MOST_EXPANSION:
        raise DataError(
            f"Multiplying out the formula would give more than {MOST_EXPANSION:,} products. Cross fewer terms."
        )
    try:
        parsed = Formula(formula, _context={"__formulaic_variables_available__": columns})
        for part in (part for side in (parsed.lhs, parsed.rhs) for term in side for part in term.factors):
            if part.eval_method.value == "python":
                _require_arithmetic(part.expr)
        return parsed
    except Exception as error:  # formulaic passes on whatever Python's parser raises
        raise _unreadable(formula, error) from error


def _expansion(formula: str, columns: int) -> float:
    """A bound on the products that formulaic would enumerate, which for a power can take hours."""

    def count(flat: str) -> float:
        total = 0.0
        for term in re.split(r"[-+~]", flat):
            parts = (re.search(r"(?:@(\d+))?\s*(?:\^\s*(\d{1,2}))?\s*$", part) for part in re.split(r"[*:/]", term))
            logs = sum(math.log(int(part[1] or 1) + 1) * int(part[2] or 1) for part in parts if part)
            total += math.exp(min(logs, 50)) - 1
        return total

    text = re.sub(r"`[^`]*`|\{[^{}]*\}|@", "x", formula).replace("**", "^")
    text = re.sub(r"(?<![\w.])\.(?![\w.])", f"@{columns}", text)
    found = 1
    while found:  # from the inside out, a call becomes one term and a bracket its count
        text, found = re.subn(r"([\w.]?)\(([^()]*)\)", lambda m: "x" if m[1] else f"@{count(m[2]):.0f}", text)
    return count(text)


def _require_arithmetic(code: str) -> None:
    """formulaic evaluates a term as Python. A plan may come from anyone, so allow nothing but mathematics."""
    from formulaic.transforms import TRANSFORMS

    for node in ast.walk(ast.parse(re.sub(r"`[^`]*`", "column", code), mode="eval")):
        if isinstance(node, ast.Attribute):
            owner = node.value.id if isinstance(node.value, ast.Name) else ""
            numeric = isinstance(getattr(np, node.attr, None), np.ufunc) or node.attr in (
                "where",
                "clip",
                "round",
                "pi",
            )
            allowed = numeric if owner == "np" else owner == "contr" and node.attr in _CODINGS
        elif isinstance(node, ast.Call):
            allowed = isinstance(node.func, ast.Attribute) or getattr(node.func, "id", "") in (*TRANSFORMS, "abs")
        else:
            allowed = not isinstance(node, ast.Lambda | ast.comprehension | ast.NamedExpr | ast.JoinedStr)
        if not allowed:
            raise ValueError(
                f"{code} uses more than arithmetic, NumPy's elementwise functions and formulaic's transforms."
            )


def formula_columns(formula: str, frame: pd.DataFrame) -> pd.DataFrame:
    """The columns that a formula uses, checked, as plain numbers or categories."""
    known = [str(name) for name in frame.columns]
    parsed = parse_formula(formula, known)
    outcomes, used = set(parsed.lhs.required_variables), set(parsed.required_variables)
    used -= {"abs", "np", "contr"} - set(known)
    # formulaic cuts a name such as `mu.1` at its dot, and misses those inside Q('...').
    quoted = {name for name in known if f"'{name}'" in formula or f'"{name}"' in formula}
    dotted = {name for name in known if "." in name and name in formula}
    cut = {name.split(".")[0] for name in dotted} - set(known)
    names = sorted(map(str, (used - cut) | quoted | dotted))
    columns = pd.DataFrame(
        {name: _plain(frame, name, name in outcomes, marked_as_factor(name, formula)) for name in names},
        pd.RangeIndex(len(frame)),
    )
    if (
        size := sum(math.prod(_width(part, columns) for part in term.factors) for term in parsed.rhs)
    ) > MOST_PARAMETERS:
        raise DataError(
            f"The formula gives {size:,} coefficients; the limit is {MOST_PARAMETERS:,}. Use fewer terms or categories."
        )
    return columns


def _width(part: Any, columns: pd.DataFrame) -> int:
    """How many columns a factor will give, found before formulaic fills the memory with them."""
    coded = re.match(r"C\(`?([^`,)]*)", part.expr)
    name = coded[1].strip() if coded else part.expr
    categorical = name in columns and (coded or isinstance(columns[name].dtype, pd.CategoricalDtype))
    return max(int(columns[name].nunique()) - 1, 1) if categorical else 1


def _plain(frame: pd.DataFrame, name: str, is_outcome: bool, is_factor: bool) -> Any:
    column = series(frame, name)
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(np.int64)
    if column.dtype == bool and not is_outcome:
        return column.to_numpy()
    if is_outcome or column.dtype.kind in "biufmMc":
        return numbers(frame, name)
    if not is_factor and not isinstance(column.dtype, pd.CategoricalDtype):
        present = column.dropna().astype(object)
        readable = pd.to_numeric(present, errors="coerce")
        codes = readable.notna().all() and (readable % 1 == 0).all() and isinstance(next(iter(present), ""), str)
        # Many different numbers and a few words are a damaged measurement, not hundreds of groups.
        if readable.nunique() > 10 and readable.notna().mean() > 0.5 and not codes:
            return numbers(frame, name)
    return _categories(frame, name)


def marked_as_factor(name: str, formula: str) -> bool:
    return re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula) is not None


def _categories(frame: pd.DataFrame, name: str) -> Any:
    coded = factor(frame, name)
    values = pd.Categorical.from_codes(coded.codes, coded.labels)
    declared = isinstance(series(frame, name).dtype, pd.CategoricalDtype)
    return values if declared else values.reorder_categories(sorted(coded.labels))  # formulaic's own order


def matrices(formula: str, columns: pd.DataFrame, *, allow_missing: bool = False) -> Matrices:
    from formulaic import model_matrix

    columns = columns.reset_index(drop=True)
    for name, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = column.cat.remove_unused_categories()
        elif column.dtype.kind == "f" and marked_as_factor(name, formula) and (column % 1 == 0).all():
            columns[name] = column.astype(np.int64)  # dropped missing values must not turn 2 into 2.0
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("error", message=".*categories outside.*")
            y, x = model_matrix(formula, columns, na_action="ignore", context={})
            values = np.asarray(y, dtype=float), np.asarray(x, dtype=float)
    except Exception as error:  # the formula's own functions can raise anything
        raise _unreadable(formula, error) from error
    if y.shape[1] != 1 or not x.shape[1]:
        raise DataError(f"The formula {formula!r} must have one numeric outcome and at least one term.")
    for name, column in zip([*y.columns, *x.columns], np.hstack(values).T, strict=True):
        if np.isinf(column).any() or (np.isnan(column).any() and not allow_missing):
            raise DataError(
                f"{name} is undefined or infinite in some rows (a log of 0, say). Remove them, or change the term."
            )
    return Matrices(values[0][:, 0], values[1], list(map(str, x.columns)), factor_levels(x.model_spec), x.model_spec)


def factor_levels(spec: Any) -> dict[str, list[Any]]:
    """The levels of each categorical factor, from formulaic's description of a design or from patsy's."""
    if hasattr(spec, "factor_infos"):
        return {each.name(): list(info.categories) for each, info in spec.factor_infos.items() if info.categories}
    states = getattr(spec, "encoder_state", {})
    return {str(name): list(state["categories"]) for name, (_, state) in states.items() if "categories" in state}


def _unreadable(formula: str, error: Exception) -> DataError:
    cause = str(error).split("\n")[0] or type(error).__name__
    return DataError(f"Cannot evaluate the formula {formula!r}: {cause} Put a name with spaces in backticks.")
