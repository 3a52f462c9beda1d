"""Hypotheses and expressions, read in a model's names and checked against what its data can say."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._arrays import independent_rows
from ...errors import Caution, HypothesisError, issue
from ...language.compiling import HypothesisLike, read
from ...language.expressions import Expression, Rows, in_range, linear_predictor
from ...language.extremes import Extreme
from ...language.hypothesis import Hypothesis
from ...language.links import has_links, out_of_range
from ...language.meaning import Reader
from ...language.regions import Union, read_union
from ...language.vocabulary import normalized
from ..model import Model
from .draws import cautions_on_draws


def read_hypothesis(model: Model, hypothesis: HypothesisLike) -> Hypothesis:
    """Compile a hypothesis, and require that the data can speak to each of its steps."""
    return read(hypothesis, model.vocabulary, model.probe, partial(_require_testable, model))


def read_regions(model: Model, hypothesis: HypothesisLike) -> Union:
    """Compile a hypothesis that may be a union of regions, and require that the data can speak to each step."""
    return read_union(hypothesis, model.vocabulary, model.probe, partial(_require_testable, model))


def read_extreme(model: Model, hypothesis: HypothesisLike) -> Extreme | None:
    """Compile the claim of a peak or a winner, or return `None` for any other hypothesis."""
    return Extreme.read(hypothesis, model.vocabulary, partial(_require_testable, model))


def _require_testable(model: Model, rows: Rows, texts: Sequence[str]) -> None:
    """Raise an error for a step that the data cannot test, and warn of any whose test may mislead."""
    if has_links(rows):
        for row, text in zip(rows.expressions(), texts, strict=True):
            if link := out_of_range(row):
                low, high = link.ends
                raise HypothesisError(
                    f"A {link.noun} lies between {low:g} and {high:g}, so {text!r} cannot be tested. "
                    "Leave it out, or choose a constant within that range."
                )
    _require_usable(model, rows, texts)
    issue([*_one_slope_cautions(model, texts), *cautions_on_draws(model, rows, texts, are_steps=True)])


def read_quantities(model: Model, texts: Sequence[str]) -> list[Expression]:
    """Compile expressions, and require that each can be estimated and is defined at the estimates."""
    if not texts or not all(isinstance(text, str) for text in texts):
        raise HypothesisError("Give each expression as a text of its own, as in estimate('a', 'b - a').")
    expressions = [Reader(text, model.vocabulary).expression() for text in texts]
    _require_usable(model, Rows.of(expressions), texts)
    issue(cautions_on_draws(model, Rows.of(expressions), texts, are_steps=False))
    return expressions


def read_expressions(model: Model, texts: Sequence[str]) -> Rows:
    """Compile expressions that can be estimated, and return them as rows that are evaluated together."""
    return Rows.of(read_quantities(model, texts))


def named(model: Model, names: Sequence[str]) -> list[Expression]:
    """Return the expression that each name stands for, leaving out the names that the model does not know."""
    expressions = [model.vocabulary.resolve(normalized(name)) for name in names]
    return [expression for expression in expressions if expression is not None]


def _one_slope_cautions(model: Model, texts: Sequence[str]) -> list[Caution]:
    """Return a caution if three or more names differ only in a covariate's value, and some decide the others."""
    along: dict[tuple[str, str, str], dict[str, None]] = {}
    for name in re.findall(r"\w+\[[^\[\]]*=[^\[\]]*\]", " ".join(texts)):
        if name.startswith("Slope["):  # it asks about the curve, and a factor would have no slope
            continue
        for condition in re.finditer(r"([^\[,=]+)=\s*[-+−]?[\d.]+\s*(?=[,\]])", name):
            before, after = name[: condition.start()], name[condition.end() :]
            along.setdefault((condition[1].strip(" `"), before, after), {})[name] = None
    for (covariate, _, _), names in along.items():
        if len(names) > 2 and len(expressions := named(model, list(names))) == len(names):
            predictors = [linear_predictor(expression) or expression for expression in expressions]
            rows = Rows.of([model.vocabulary.measurable(predictor)[0] for predictor in predictors])
            jacobian = rows.at(model.theta)[1]
            steps = np.diff(jacobian, axis=0) @ model.root
            rank = len(independent_rows(steps, 1e-7))
            if 0 < rank < len(steps):
                text = (
                    f"{covariate} is a number in this model, so these {len(names)} values lie on one fitted line or "
                    f"curve, which can show a step that the data do not have. To give each value its own mean, make "
                    f"it a factor: C({covariate}) in a formula."
                )
                return [Caution("one slope", text)]
    return []


def _require_usable(model: Model, rows: Rows, texts: Sequence[str]) -> None:
    """Raise an error for a row that cannot be estimated, or is not defined at the estimates."""
    model.require_estimable(rows, texts)
    if not rows.has_operations:
        return
    for row in range(len(rows)):
        if not in_range(*rows.select([row]).at(model.theta)):
            raise HypothesisError(
                f"{texts[row]!r} is not defined at the estimates (a log or root of a value that is not "
                "positive, a division by 0, or an overflow). Rewrite it."
            )
