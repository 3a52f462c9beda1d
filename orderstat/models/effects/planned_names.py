"""Checking an effect's name against a model's options, before there are data."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._options import choice, suggestion
from ...errors import DataError, HypothesisError
from ...frames.columns import MOST_LEVELS, label, position
from ...language.vocabulary import normalized
from .quantities.averages import Averaging
from .quantities.names import EffectsVocabulary
from .study.design import Design
from .study.options import feature_columns
from .study.settings import Settings

_PARAMETER = re.compile(r"(Fitted|Slope|Mean|Tilt|LogN|LogSD|Var|Cov|ResidualVar|Loading|ErrorVar)\[")


def check_name(name: str, options: Mapping[str, Any]) -> None:
    """Refuse a name that a model with these options cannot have. Accept one that only the data can decide on."""
    if _PARAMETER.match(name):
        return
    name = re.sub(r"^((?:Eg|adjmean)\d+)g(x\d+k\d+|[xk]\d+)$", r"\1", name)  # only the data give these positions
    head, _, inside = name.removesuffix("]").partition("[")
    if _may_be_label(head, options):
        return
    parts = inside.split(",") if inside else []
    level = _named_level(head, parts, options)
    levels = _levels(options, level)
    if any(level_label in inside and re.search("[=,]", level_label) for level_label in levels):
        return  # only the data can say where such a label ends
    _check_conditions(name, parts, options)
    vocabulary = _stand_in_vocabulary(options["treatment"], levels[:MOST_LEVELS])
    if vocabulary.resolve(f"{head}[{level}]" if level else head) is None:
        raise HypothesisError(f"Unknown name {name!r}.{vocabulary.hint(name) or suggestion(name, vocabulary.names)}")


def _named_level(head: str, parts: list[str], options: Mapping[str, Any]) -> str:
    """Return the treatment's label among the `parts` in a name's brackets; empty if `head` has positions, as `AE10`."""
    bare = [part for part in parts if "=" not in part]
    if options.get("categorical") and label(",".join(bare)) not in map(label, options.get("levels", ())):
        bare = bare[:1]  # the others may be the covariates' labels
    return "" if head[-1:].isdigit() else ",".join(bare)


def _check_conditions(name: str, parts: list[str], options: Mapping[str, Any]) -> None:
    """Refuse a condition `variable=value` on a variable that is not in the model."""
    variables = [options["treatment"], *options.get("categorical", ()), *options.get("continuous", ())]
    variables += sorted(feature_columns(options))
    for variable in (part.partition("=")[0].strip(" `") for part in parts if "=" in part):
        if variable not in map(normalized, variables):
            raise HypothesisError(
                f"{name} conditions on {variable!r}, which is not in the model.{suggestion(variable, variables)}"
            )


def _stand_in_vocabulary(treatment: str, levels: list[str]) -> EffectsVocabulary:
    """Return the names of a model that has these levels, and neither covariates nor data."""
    design = Design(outcome="", treatment=treatment, levels=levels, counts=np.ones(len(levels)))
    settings = Settings(estimator="ols", variance="pooled", group_weights="fixed", covariate_means="fixed")
    return EffectsVocabulary(Averaging(design, settings, anchor=None))


def _may_be_label(word: str, options: Mapping[str, Any]) -> bool:
    """Return whether `word` may be a treatment level's label, or a part of one such as `follow-up`.

    Without `levels` any word may be, unless it looks like an effect.
    """
    if "levels" not in options:
        return not re.match(r"(?i:ae|es|adjm|adjmean|eg)(?![a-z])", word)
    labels = _levels(options, "")
    return position(labels, word) is not None or any(word in re.split(r"[^\w. ]", level) for level in labels)


def _levels(options: Mapping[str, Any], named: str) -> list[str]:
    """Return the treatment's levels; where the options leave them open, ten that include the `named` one."""
    if "levels" not in options:
        return [*map(str, range(9)), label(named or "9")]
    levels = [label(level) for level in options["levels"]]
    if len(set(levels)) < max(len(levels), 2):
        raise DataError("levels must name two or more different levels.")
    if "control" in options:
        choice("control", label(options["control"]), levels)
        levels.sort(key=lambda level: level != label(options["control"]))
    return levels
