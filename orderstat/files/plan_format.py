"""Reading a plan, and checking everything about it that does not need the data."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._options import choice, listing, probability, suggestion, whole_number
from .._storage import FORMAT
from ..errors import DataError, HypothesisError
from ..inference.criteria import CRITERIA, named_hypotheses
from ..inference.procedure import Options
from ..inference.statistics import LIKELIHOOD_STATISTICS
from ..language.compiling import compile_hypothesis
from ..language.vocabulary import normalized
from ..models import sandwich
from ..models.columns import label
from ..models.effects.averages import Averaging
from ..models.effects.design import Design, Feature, interaction_terms
from ..models.effects.glm import FAMILIES
from ..models.effects.names import EffectsVocabulary
from ..models.effects.settings import Settings
from ..models.fit_effects import EFFECTS_OPTIONS, estimator_for
from ..models.formulas.formula import parse_formula
from ..models.latent.structure import LOADINGS, Measurement
from ..models.selection import MISSING
from .decoding import decode
from .fitting import FILE_OPTIONS, check_kind

MOST_BYTES = 1_000_000
MOST_TESTS = 200

# A type, a list holding the type of its items, a mapping from `str` to the type of its values, or a tuple of choices.
_LABEL, _NUMBER = (str, int, float, bool), (int, float)
_SECTIONS: dict[str, dict[str, Any]] = {
    "the plan": {
        **{"format": int, "title": str, "seed": int, "alpha": _NUMBER, "correction": str},
        **{"data": dict, "model": dict, "tests": [dict], "comparison": dict},
    },
    "[data]": {"file": str, **dict.fromkeys(FILE_OPTIONS, str), "header_row": int, "skip_rows": [int], "na": [_LABEL]},
    "[model]": {
        **dict.fromkeys(("formula", *EFFECTS_OPTIONS), str),
        **{"categorical": [str], "continuous": [str], "levels": [_LABEL], "control": _LABEL, "randomized": bool},
        **{"group_weights": (str, {str: _NUMBER}), "covariate_means": (str, {str: (_NUMBER, {str: _NUMBER})})},
        **{"interactions": (str, [str]), "measurement": {str: [str]}},
    },
    "[[tests]]": {**dict.fromkeys(("name", "hypothesis", "statistic", "method", "errors"), str), "draws": int},
    "[comparison]": {"hypotheses": {str: str}, "criterion": str, "safeguard": str},
}
_REQUIRED = {
    "the plan": ("format", "data", "model"),
    "[data]": ("file",),
    "[[tests]]": ("hypothesis",),
    "[comparison]": ("hypotheses",),
}
_WORDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false", dict: "a table"}


def parse_plan(raw: bytes, name: str) -> dict[str, Any]:
    """The plan with its defaults filled in."""
    if len(raw) > MOST_BYTES:
        raise DataError(f"{name} is larger than a plan may be ({MOST_BYTES:,} bytes). Is it the data file?")
    try:
        plan = tomllib.loads(decode(raw, name).replace("\r\n", "\n").replace("\r", "\n"))
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{name} is not valid TOML: {error}. Put text in straight quotes, "
            "and paths with backslashes in single ones."
        ) from error
    if plan.get("format", FORMAT) != FORMAT:
        raise DataError(
            f"{name} has format = {plan['format']!r}, but this version reads format = {FORMAT}. Upgrade orderstat."
        )
    _check_section("the plan", plan)
    plan = {"title": "Confirmatory analysis", "seed": 0, "alpha": 0.05, "correction": "none", "tests": [], **plan}
    whole_number("seed", plan["seed"], least=0)
    probability("alpha", plan["alpha"])
    choice("correction", plan["correction"], ("none", "holm"))
    _check_section("[data]", plan["data"])
    choice("decimal", plan["data"].get("decimal"), (None, ".", ","))
    _check_section("[model]", plan["model"])
    with _within("[model]"):
        has_df, has_likelihood = _check_model(plan["model"])
    if len(plan["tests"]) > MOST_TESTS or not (plan["tests"] or "comparison" in plan):
        raise DataError(f"A plan needs 1 to {MOST_TESTS} [[tests]], or a [comparison].")
    for number, test in enumerate(plan["tests"], 1):
        _check_section("[[tests]]", test)
        with _within(f"the test {test.setdefault('name', f'H{number}')!r}"):
            if any(other["name"] == test["name"] for other in plan["tests"][: number - 1]):
                raise DataError("an earlier test has this name. Rename one.")
            statistic = Options(
                **{key: value for key, value in test.items() if key not in ("name", "hypothesis")}
            ).statistic
            if (statistic == "fbar" and not has_df) or (statistic in LIKELIHOOD_STATISTICS and not has_likelihood):
                raise DataError(f"this model cannot give statistic={statistic!r}. Use 'wald'.")
            _check_hypothesis(test["hypothesis"], plan["model"])
    if "comparison" in plan:
        _check_section("[comparison]", plan["comparison"])
        with _within("[comparison]"):
            _check_comparison(plan["comparison"], plan["model"])
    return plan


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except (DataError, HypothesisError) as error:
        raise type(error)(f"In {place}: {error}") from None


def _fits(value: Any, kind: Any) -> bool:
    if isinstance(kind, tuple):
        return any(_fits(value, option) for option in kind)
    if isinstance(kind, list):
        return isinstance(value, list) and all(_fits(item, kind[0]) for item in value)
    if isinstance(kind, dict):
        return isinstance(value, dict) and all(_fits(item, kind[str]) for item in value.values())
    return type(value) is kind


def _in_words(kind: Any) -> str:
    if isinstance(kind, tuple):
        return " or ".join(map(_in_words, kind))
    if isinstance(kind, list | dict):
        return f"a list of {_in_words(kind[0])}" if isinstance(kind, list) else f"a table of {_in_words(kind[str])}"
    return _WORDS[kind]


def _check_section(section: str, values: Mapping[str, Any]) -> None:
    known = _SECTIONS[section]
    for key, value in values.items():
        if key not in known:
            home = next((f" It belongs in {other}." for other, keys in _SECTIONS.items() if key in keys), "")
            advice = home.replace("in the plan", "at the top, before any section") or suggestion(key, known)
            raise DataError(f"Unknown key {key!r} in {section}.{advice} The keys are: {listing(known, 30)}.")
        if not _fits(value, known[key]):
            raise DataError(f"{key} in {section} must be {_in_words(known[key])}, not {value!r:.80}.")
    for key in (key for key in _REQUIRED.get(section, ()) if key not in values):
        raise DataError(f"{key} is missing from {section}. Add it{f', as format = {FORMAT}' * (key == 'format')}.")


def _check_model(model: Mapping[str, Any]) -> tuple[bool, bool]:
    """Whether the fit will have degrees of freedom, and a likelihood."""
    check_kind(model)
    weights = ("stochastic", "fixed", "equal")
    choices = {
        "family": FAMILIES,
        "missing": MISSING,
        "loadings": LOADINGS,
        "group_weights": weights,
        "covariate_means": weights[:2],
    }
    for key in (key for key in choices if isinstance(model.get(key), str)):
        choice(key, model[key], choices[key])
    interaction_terms(model.get("interactions", "all"))
    if "formula" in model:
        parse_formula(model["formula"])
    else:
        Measurement.of(
            model.get("measurement"),
            model.get("loadings", "congeneric"),
            [model["outcome"], *model.get("continuous", ())],
            (),
        )
    others = ("pooled",) if "formula" in model else ("pooled", "by_cell", "common")
    variance = sandwich.resolve_variance(
        model.get("variance"), others, model.get("cluster"), model.get("sample_weights")
    )
    joint = bool(model.get("measurement")) or model.get("missing") == "fiml"
    estimator = estimator_for(
        model.get("estimator"), model.get("family", "gaussian"), variance, joint, "sample_weights" in model
    )
    return estimator == "ols", variance not in sandwich.ROBUST


def _check_comparison(comparison: dict[str, Any], model: Mapping[str, Any]) -> None:
    choice("criterion", comparison.get("criterion", "gorica"), CRITERIA)
    choice("safeguard", comparison.setdefault("safeguard", "unconstrained"), ("unconstrained", "complement", "none"))
    comparison["safeguard"] = None if comparison["safeguard"] == "none" else comparison["safeguard"]
    for hypothesis in named_hypotheses(comparison["hypotheses"], comparison["safeguard"]).values():
        _check_hypothesis(hypothesis, model)


_PART = r"(?:(?!(?:exp|log|sqrt|abs)\()[^\W\d][\w.]*(?:\((?:[^()]|\([^()]*\))*\))?(?:\[[^\]]*\])?)"
_NAME = re.compile(rf"`([^`]*)`|#.*|(?<![\w.])({_PART}(?::{_PART})*)(\s*:=)?")
_NAME_WITH_SPACES = re.compile(_NAME.pattern.replace("(?::", "(?:[: ]"))


def _check_hypothesis(text: str, model: Mapping[str, Any]) -> None:
    """Compile with whatever looks like a name standing for a parameter; then check the names if they are known."""
    found = list((_NAME_WITH_SPACES if "formula" in model else _NAME).finditer(normalized(text)[:100_001]))
    defined = {match[2] for match in found if match[3]}
    names = sorted({match[1] or match[2] for match in found if match[1] or match[2]} - defined)
    if len(names) > 1000:
        raise HypothesisError("The hypothesis has more than 1000 names, which is the limit.")
    compile_hypothesis(text, names)
    for name in () if "formula" in model else names:
        _check_effect(name, model)


def _check_effect(name: str, model: Mapping[str, Any]) -> None:
    if re.match(r"(Fitted|Slope|Mean|Tilt|LogN|LogSD|Var|Cov|ResidualVar|Loading|ErrorVar)\[", name):
        return
    head, _, inside = name.removesuffix("]").partition("[")
    parts = inside.split(",") if inside else []
    features = [Feature.parse(text, ()) for text in model.get("continuous", ())]
    variables = [model["treatment"], *model.get("categorical", ()), *model.get("continuous", ())]
    variables += [base for feature in features for base, _ in feature.powers]
    own = ",".join(part for part in parts if "=" not in part) if not head[-1:].isdigit() else ""
    levels = [label(level) for level in model.get("levels", [*map(str, range(9)), own or "9"])]
    if len(set(levels)) < max(len(levels), 2) and "levels" in model:
        raise DataError("levels must name two or more different levels.")
    if "control" in model and "levels" in model:
        choice("control", label(model["control"]), levels)
        levels.sort(key=lambda level: level != label(model["control"]))
    if any(level in inside and re.search("[=,]", level) for level in levels):
        return  # only the data can say where such a label ends
    for variable in (part.partition("=")[0].strip(" `") for part in parts if "=" in part):
        if variable not in map(normalized, variables):
            raise HypothesisError(
                f"{name} conditions on {variable!r}, which is not in the model.{suggestion(variable, variables)}"
            )
    design = Design(
        "", model["treatment"], levels[:1000], [], [()], [], np.zeros(0), np.ones(len(levels[:1000])), frozenset()
    )
    vocabulary = EffectsVocabulary(Averaging(design, Settings("ols", "pooled", "fixed", "fixed"), None))
    if vocabulary.resolve(head + f"[{own}]" * bool(own)) is None:
        raise HypothesisError(f"Unknown name {name!r}.{vocabulary.hint(name) or suggestion(name, vocabulary.names)}")
