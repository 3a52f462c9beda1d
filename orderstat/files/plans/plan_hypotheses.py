"""What can be checked about a plan's hypotheses without data. Whatever looks like a name stands for a parameter."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import HypothesisError
from ...estimation.family import Family
from ...estimation.names.conditions import Conditions, split_name, with_conditions
from ...estimation.simulation.normal import normal_model
from ...frames.columns import EVERY_COLUMN, label
from ...inference.model import Model
from ...inference.simultaneous.trend import dose_chain
from ...inference.testing.computing.given import conditioned, joined
from ...inference.testing.computing.options import check_claim
from ...language.compiling import read
from ...language.extremes import Extreme
from ...language.levels import declared
from ...language.regions import read_union
from ...language.shapes import Expansion
from ...language.syntax import SHAPES
from ...language.tokens import Source
from ...language.vocabulary import Vocabulary, normalized

_MOST_NAMES = 1000
"""The most names in a plan's hypothesis, which bounds the stand-in model that has a parameter for each."""
_BRACKETS = r"\[(?:`[^`]*`|\[[^\[\]]*\]|[^\]`])*+\]"
_PART = rf"(?:(?!(?:exp|log|sqrt|abs)\()[^\W\d][\w.]*(?:\((?:[^()]|\([^()]*\))*\))?(?:{_BRACKETS})?)"
_PATH = rf"{_PART}\s*(?:=~|~~|~)\s*[\w.]+"
_NAME = re.compile(rf"`([^`]*)`(?:{_BRACKETS})?|[#!].*|(?<![\w.])(\.Intercept\.|{_PATH}|{_PART}(?::{_PART})*)(\s*:=)?")
_NAME_WITH_SPACES = re.compile(_NAME.pattern.replace("(?::", "(?:[: ]"))
_FACTOR = rf"(?:`[^`]*`|[^\W\d][\w.]*(?:\([^()]*\))?)(?:{_BRACKETS})?"
_SHAPE_WORDS = re.compile(rf"(?<![\w.`])(?:(?:{'|'.join(SHAPES)})\s*\(\s*|for\s+each\s+){_FACTOR}")
_MARGIN = re.compile(r",\s*margin\s*=")


class _StandIn(Vocabulary):
    """The vocabulary of a model that is not fitted yet.

    A factor whose levels only the data can give has three, unless a shape lists them.
    """

    def __init__(self, names: Collection[str], factors: Mapping[str, Sequence[Any]]) -> None:
        super().__init__(sorted(names))
        self._factors = {normalized(name): declared(list(map(label, levels))) for name, levels in factors.items()}

    def levels(self, text: str) -> tuple[str, list[str], bool]:
        """Return the factor, its labels, and whether they were listed. Stand-in labels count as listed."""
        name, parts = (text, []) if text in self._factors else split_name(text) or (text, [])
        if self._factors.get(name):
            return Conditions(self._factors, ()).levels(text)
        factors = [re.sub(r"^\w+\((.*)\)$", r"\1", name)] if EVERY_COLUMN in self._factors else self._factors
        factor, labels, _ = Conditions(dict.fromkeys(factors, ("first", "second", "third")), ()).levels(name)
        return factor, [part.strip() for part in parts] or labels, True

    def conditioned(self, name: str, factor: str, label: str) -> str:
        return with_conditions(name, f"{factor}={label}")


def check_test(text: str, given: str | None, family: Family, options: Mapping[str, Any], claim: str = "some") -> None:
    """Refuse a hypothesis that no data could make testable, with its `given` equalities and its claim."""
    model, (hypothesis, *assumed) = _read([text] if given is None else [text, given], family, options)
    for equalities in assumed:
        hypothesis = joined(model, hypothesis, equalities)[1]
        conditioned(model, hypothesis, equalities, by_likelihood=False)
    check_claim(hypothesis, claim)


def is_extreme(text: str, family: Family, options: Mapping[str, Any]) -> bool:
    """Return whether the text is a valid peak or winner."""
    _, (extreme,) = _read([text], family, options, lambda text, vocabulary, _: Extreme.read(text, vocabulary))
    return extreme is not None


def check_trend(text: str, control: str | None, family: Family, options: Mapping[str, Any]) -> None:
    """Refuse a hypothesis that is not a chain of doses from its control."""
    model, (hypothesis,) = _read([text], family, options)
    sides = [side.text.strip("`") for step in hypothesis.steps for side in step.sides]
    if control is None or control.strip("`") in sides:  # otherwise it may be a label that the data supply
        dose_chain(model, hypothesis, control)


def check_compared(text: str, family: Family, options: Mapping[str, Any]) -> None:
    """Refuse a hypothesis that cannot enter a comparison, where unions are allowed too."""
    _read([text], family, options, read_union)


def _read(
    texts: list[str], family: Family, options: Mapping[str, Any], reader: Callable[..., Any] = read
) -> tuple[Model, list[Any]]:
    """Return a stand-in model whose parameters are the names in the texts, and each text as `reader` compiles it."""
    texts = list(map(normalized, texts))
    written = {name for text in texts for name in _names(text, family)}
    factors = family.factors(options)
    vocabulary = _StandIn(written, factors)
    names = written.union(*(Expansion(Source.of(text, vocabulary.index), vocabulary).generated_names for text in texts))
    if len(written) > _MOST_NAMES:
        raise HypothesisError(f"The hypothesis has more than {_MOST_NAMES} names, which is the limit.")
    typical = np.random.default_rng(1).uniform(1, 2, len(names))
    model = normal_model("", _StandIn(names, factors), typical, np.eye(len(names)) / 2, None, None)
    hypotheses = [reader(text, model.vocabulary, model.probe) for text in texts]
    for name in sorted(written):
        family.check_name(name, options)
    return model, hypotheses


def _names(text: str, family: Family) -> set[str]:
    """Return all that looks like a parameter's name in a hypothesis, except the names that it defines with `:=`."""
    without_shapes = _SHAPE_WORDS.sub(";", text[:100_001])
    if without_shapes != text:
        without_shapes = _MARGIN.sub(",", without_shapes)
    matches = list((_NAME_WITH_SPACES if family.names_have_spaces else _NAME).finditer(without_shapes))
    defined = {match[2] for match in matches if match[3]}
    return {match[2] or match[0].replace("`", "", 2) for match in matches if match[1] or match[2]} - defined
