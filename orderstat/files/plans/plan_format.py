"""Reading a plan, and checking everything about it that does not need the data."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..._options import choice, listing, probability, real, suggestion, whole_number
from ..._storage import FORMAT
from ...distributions.multiplicity import CORRECTIONS
from ...errors import DataError, HypothesisError
from ...estimation.abilities import Abilities
from ...estimation.family import Family, Kind
from ...inference.comparing.criteria import check_criterion, named_hypotheses
from ...inference.simultaneous.extremes import check_extreme_options
from ...inference.testing.computing.options import Options
from ...models import declared_options, family_of
from ...models.scanning import VARIANCES, named_texts, parse_terms
from ...report.overview import Words
from ..tables.reading import checked_request
from ..text.decoding import decode
from . import corrections
from .fitting import FILE_OPTIONS
from .plan_hypotheses import check_compared, check_test, check_trend, is_extreme

MOST_BYTES = 1_000_000
MOST_TESTS = 200

# A type, a list holding the type of its items, a mapping from `str` to the type of its values, or a tuple of choices.
_LABEL, _NUMBER = (str, int, float, bool), (int, float)
_KINDS: dict[Kind, Any] = {
    Kind.TEXT: str,
    Kind.COLUMN: str,
    Kind.COLUMNS: [str],
    Kind.COLUMN_OR_COLUMNS: (str, [str]),
    Kind.FACTORS: (str, [str], {str: [_LABEL]}),
    Kind.LABEL: _LABEL,
    Kind.FILE: str,
    Kind.LABELS: [_LABEL],
    Kind.SWITCH: bool,
    Kind.NUMBER: _NUMBER,
    Kind.WORD_OR_WORDS: (str, [str]),
    Kind.WORD_OR_NUMBERS: (str, {str: _NUMBER}),
    Kind.WORD_OR_TABLE: (str, {str: (_NUMBER, {str: _NUMBER})}),
    Kind.COLUMNS_BY_NAME: {str: [str]},
}
_SECTIONS: dict[str, dict[str, Any]] = {
    "the plan": {
        **{"format": int, "title": str, "seed": int, "alpha": _NUMBER, "correction": str},
        **{"data": dict, "model": dict, "tests": [dict], "bounds": [dict], "trends": [dict], "comparison": dict},
        "scan": dict,
        "labels": {str: str},
    },
    "[data]": {
        **dict.fromkeys(("file", "imputation", *FILE_OPTIONS), str),
        "header_row": int,
        "skip_rows": [int],
        "column_names": [str],
        "stack": [(str, int, float)],
        "na": [_LABEL],
    },
    "[model]": {
        name: tuple(_KINDS[kind] for kind in dict.fromkeys(option.kind for option in options))
        for name, options in declared_options().items()
    },
    "[[tests]]": {
        **dict.fromkeys(("name", "hypothesis", "statistic", "method", "errors", "type_b", "given", "claim"), str),
        "draws": int,
        "model": dict,
    },
    "[[bounds]]": {"hypothesis": str, "implied": bool},
    "[[trends]]": {"hypothesis": str, "control": str, "margin": _NUMBER},
    "[comparison]": {"hypotheses": {str: str}, "criterion": str, "safeguard": str, "fraction": _NUMBER},
    "[scan]": {"formula": str, "hypothesis": (str, {str: str}), "outcomes": [str], "correction": str, "variance": str},
}
_REQUIRED = {
    "the plan": ("format", "data"),
    "[data]": ("file",),
    "[[tests]]": ("hypothesis",),
    "[[bounds]]": ("hypothesis",),
    "[[trends]]": ("hypothesis",),
    "[comparison]": ("hypotheses",),
    "[scan]": ("formula", "hypothesis", "outcomes"),
}
_WORDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false", dict: "a table"}


def parse_plan(raw: bytes, name: str) -> dict[str, Any]:
    """Return the checked plan, with its defaults filled in."""
    if len(raw) > MOST_BYTES:
        raise DataError(f"{name} is larger than a plan may be ({MOST_BYTES:,} bytes). Is it the data file?")
    try:
        plan = tomllib.loads(decode(raw, name, has_option=False).replace("\r\n", "\n").replace("\r", "\n"))
    except DataError:
        raise
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{name} is not valid TOML: {error}. Put text in straight quotes, "
            "and paths with backslashes in single ones."
        ) from error
    if type(plan.get("format")) is int and plan["format"] != FORMAT:
        raise DataError(
            f"{name} has format = {plan['format']!r}, but this version reads format = {FORMAT}. Upgrade orderstat."
        )
    _check_section("the plan", plan)
    plan = {"title": "", "seed": 0, "alpha": 0.05, "correction": "none", "tests": [], **plan}
    plan["title"] = plan["title"].strip() or "Confirmatory analysis"
    whole_number("seed", plan["seed"], least=0)
    probability("alpha", plan["alpha"])
    choice("correction", plan["correction"], ("none", *corrections.CORRECTIONS))
    with within("[labels]"):
        Words(plan.get("labels"))
    _check_section("[data]", plan["data"])
    with within("[data]"):
        reading = {key: value for key, value in plan["data"].items() if key in FILE_OPTIONS}
        checked_request(Path(plan["data"]["file"]), None, reading)
    if "scan" in plan:
        _check_section("[scan]", plan["scan"])
        with within("[scan]"):
            _check_scan(plan["scan"])
    if "scan" not in plan or plan["tests"] or plan.keys() & {"model", "bounds", "trends", "comparison"}:
        _check_analyses(plan)
    return plan


def _check_scan(scan: Mapping[str, Any]) -> None:
    """Refuse a scan whose options, formula or hypotheses no data could make valid."""
    choice("correction", scan.get("correction", "bh"), CORRECTIONS)
    choice("variance", scan.get("variance", "pooled"), VARIANCES)
    model = {"formula": parse_terms(scan["formula"]).text}
    for text in named_texts(scan["hypothesis"]).values():
        check_test(text, None, family_of(model), model)


def model_of(test: Mapping[str, Any], plan: Mapping[str, Any]) -> dict[str, Any]:
    """Return a test's model: the plan's with the test's keys laid over it, or the test's if of another kind."""
    shared, changed = plan.get("model", {}), test.get("model", {})
    with suppress(DataError):  # unless the test's keys are a whole model
        if changed and not set(shared) <= set(family_of(changed).names):
            return dict(changed)
    return {**shared, **changed}


def models_in(plan: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return the different models that the plan fits. `[model]` comes first, if any analysis uses it as it stands."""
    models = [plan["model"]] if _uses_shared_model(plan) else []
    for test in plan["tests"]:
        if (model := model_of(test, plan)) not in models:
            models.append(model)
    return models


def _uses_shared_model(plan: Mapping[str, Any]) -> bool:
    """Return whether any analysis uses `[model]` as it stands."""
    has_others = any(plan.get(key) for key in ("bounds", "trends", "comparison"))
    return has_others or any("model" not in test for test in plan["tests"])


def _check_model(model: Mapping[str, Any], plan: Mapping[str, Any]) -> tuple[Family, Abilities]:
    """Check a model's options, and return its family and what its fit will be able to do."""
    family = family_of(model)
    for option in (option for option in family.options if option.name in model):
        _check_value("[model]", option.name, model[option.name], _KINDS[option.kind])
    abilities = family.check(model)
    for file in family.files(model).values():
        checked_request(Path(file), None, {})
    return family, abilities.pooled() if "imputation" in plan["data"] else abilities


def _check_test(test: Mapping[str, Any], plan: Mapping[str, Any]) -> None:
    """Refuse a test whose model, options or hypothesis no data could make valid."""
    _check_section("[model]", test.get("model", {}))
    model = model_of(test, plan)
    family, abilities = _check_model(model, plan)
    named = ("name", "hypothesis", "given", "model")
    options = Options(**{key: value for key, value in test.items() if key not in named})
    abilities.check_test(options)
    if is_extreme(test["hypothesis"], family, model):
        check_extreme_options(options, test.get("given"))
    else:
        check_test(test["hypothesis"], test.get("given"), family, model, test.get("claim", "some"))


def _check_analyses(plan: dict[str, Any]) -> None:
    """Check the plan's models and all that is done with them, and name the tests that have no name."""
    _check_section("[model]", plan.get("model", {}))
    if _uses_shared_model(plan) or not plan["tests"]:
        if "model" not in plan:
            raise DataError("model is missing from the plan. Add it.")
        with within("[model]"):
            family, abilities = _check_model(plan["model"], plan)
    count = sum(len(plan.get(key, ())) for key in ("tests", "bounds", "trends"))
    if count > MOST_TESTS or not (count or "comparison" in plan):
        raise DataError(
            f"A plan needs 1 to {MOST_TESTS} [[tests]], [[bounds]] or [[trends]], or a [comparison]. "
            "A [scan] has its own formula, and needs no [model]."
        )
    for entry in plan.get("bounds", ()):
        _check_section("[[bounds]]", entry)
        with within("[[bounds]]"):
            check_test(entry["hypothesis"], None, family, plan["model"])
    for entry in plan.get("trends", ()):
        _check_section("[[trends]]", entry)
        with within("[[trends]]"):
            real("margin", entry.get("margin", 0))
            check_trend(entry["hypothesis"], entry.get("control"), family, plan["model"])
    for number, test in enumerate(plan["tests"], 1):
        _check_section("[[tests]]", test)
        with within(f"the test {test.setdefault('name', f'H{number}')!r}"):
            if any(earlier["name"] == test["name"] for earlier in plan["tests"][: number - 1]):
                raise DataError("an earlier test has this name. Rename one.")
            _check_test(test, plan)
    if "comparison" in plan:
        _check_section("[comparison]", plan["comparison"])
        with within("[comparison]"):
            _check_comparison(plan["comparison"], family, plan["model"], abilities)


@contextmanager
def within(place: str) -> Iterator[None]:
    """Name this place of the plan in any refusal."""
    try:
        yield
    except (DataError, HypothesisError) as error:
        raise type(error)(f"In {place}: {error}") from None


def _fits(value: Any, kind: Any) -> bool:
    """Return whether a value is of this kind, in the notation of `_KINDS`."""
    if isinstance(kind, tuple):
        return any(_fits(value, option) for option in kind)
    if isinstance(kind, list):
        return isinstance(value, list) and all(_fits(item, kind[0]) for item in value)
    if isinstance(kind, dict):
        return isinstance(value, dict) and all(_fits(item, kind[str]) for item in value.values())
    return type(value) is kind


def _in_words(kind: Any) -> str:
    """Return the words for a kind of value, such as "a list of text"."""
    if isinstance(kind, tuple):
        return " or ".join(map(_in_words, kind))
    if isinstance(kind, list):
        return f"a list of {_in_words(kind[0])}"
    if isinstance(kind, dict):
        return f"a table of {_in_words(kind[str])}"
    return _WORDS[kind]


def _check_section(section: str, values: Mapping[str, Any]) -> None:
    """Refuse a section with an unknown key, a value of the wrong kind, or a required key missing."""
    known = _SECTIONS[section]
    for key, value in values.items():
        if key not in known:
            home = next((f" It belongs in {place}." for place, keys in _SECTIONS.items() if key in keys), "")
            advice = home.replace("in the plan", "at the top, before any section") or suggestion(key, known)
            raise DataError(f"Unknown key {key!r} in {section}.{advice} The keys are: {listing(known, 30)}.")
        _check_value(section, key, value, known[key])
    for key in _REQUIRED.get(section, ()):
        if key not in values:
            example = f", as format = {FORMAT}" if key == "format" else ""
            raise DataError(f"{key} is missing from {section}. Add it{example}.")


def _check_value(section: str, key: str, value: Any, kind: Any) -> None:
    if not _fits(value, kind):
        raise DataError(f"{key} in {section} must be {_in_words(kind)}, not {value!r:.80}.")


def _check_comparison(
    comparison: dict[str, Any], family: Family, model: Mapping[str, Any], abilities: Abilities
) -> None:
    """Check a comparison, and fill in its safeguard as `Fit.compare` takes it."""
    criterion = comparison.get("criterion", "gorica")
    check_criterion(criterion, comparison.get("fraction", 1))
    abilities.check_criterion(criterion)
    choice("safeguard", comparison.setdefault("safeguard", "unconstrained"), ("unconstrained", "complement", "none"))
    comparison["safeguard"] = None if comparison["safeguard"] == "none" else comparison["safeguard"]
    for hypothesis in named_hypotheses(comparison["hypotheses"], comparison["safeguard"]).values():
        check_compared(hypothesis, family, model)
