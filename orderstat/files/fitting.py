"""A model described by plain options, fitted to a file: what commands and plans have in common."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import DataError
from ..inference.fit import Fit
from ..models.effects.design import Feature
from ..models.fit_effects import fit_effects
from ..models.fit_linear import fit_linear
from ..models.formulas.formula import parse_formula
from .tables import EVERY_COLUMN, read_columns, read_table

FILE_OPTIONS = tuple(inspect.signature(read_table).parameters)[1:]
LINEAR_OPTIONS = tuple(name for name in inspect.signature(fit_linear).parameters if name != "data")


def check_kind(model: Mapping[str, Any]) -> None:
    """A model is a formula, or an outcome with a treatment."""
    if "formula" in model:
        for key in (key for key in model if key not in LINEAR_OPTIONS):
            raise DataError(f"{key} belongs to an effects model and cannot go with a formula. Remove one of them.")
    elif "outcome" not in model or "treatment" not in model:
        raise DataError(
            "The model needs an outcome and a treatment (--outcome, --treatment), or a formula (--formula)."
        )


def columns_in(model: Mapping[str, Any]) -> set[str]:
    """Every name that could be a column of the model."""
    names = {model[key] for key in ("outcome", "treatment", "cluster", "sample_weights") if key in model}
    names.update(model.get("categorical", ()), model.get("continuous", ()), *model.get("measurement", {}).values())
    names.update(name for text in model.get("continuous", ()) for name, _ in Feature.parse(text, ()).powers)
    if "formula" in model:
        formula = parse_formula(model["formula"])
        names.update(*(variable.tree.columns for variable in (formula.outcome, *formula.variables)))
        if formula.has_dot:
            names.add(EVERY_COLUMN)
    return names - set(model.get("measurement", ()))


def fit_file(path: Path, reading: Mapping[str, Any], model: Mapping[str, Any]) -> Fit:
    check_kind(model)
    data = read_columns(path, columns_in(model), **reading)
    return fit_linear(data=data, **model) if "formula" in model else fit_effects(data, **model)
