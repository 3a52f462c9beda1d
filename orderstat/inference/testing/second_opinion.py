"""Where the data hint at a broken assumption, each claim is tested again by a model that does without it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeAlias

from scipy import special

from ...errors import OrderstatError, is_quiet, quietly, warn
from ...language.expressions import Rows
from ...language.hypothesis import Hypothesis
from ...report.blocks import pvalue
from .. import tuning
from ..estimating.quantities import read_hypothesis
from ..model import CurveOpinion, Model, SecondOpinion

Claims: TypeAlias = dict[str, float]
"""P-values, by the words for what they would show."""


def check_claims(
    model: Model,
    pvalues: Claims,
    rows_of: Callable[[str], Rows],
    alpha: float,
    under: Callable[[Model], Claims],
    simulated: Callable[[Model, str, str], float] | None = None,
) -> None:
    """Warn about the first claim that falls. `under` gives another model's p-values.

    `simulated(model, claim, errors)` gives one of them by null simulation.
    """
    claims = [claim for claim, p in pvalues.items() if p <= alpha]
    if not claims:
        return
    for doubted in with_each_doubt(model):
        _check(doubted, claims, pvalues, rows_of, alpha, under, simulated)


def with_each_doubt(model: Model) -> list[Model]:
    """Return a copy of the model for each second opinion that is due, which holds that opinion alone."""
    if is_quiet():
        return []
    opinions = [opinion for opinion in (*model.curve_opinions, model.second_opinion) if opinion.doubt]
    return [replace(model, second_opinion=opinion, curve_opinions=()) for opinion in opinions]


def _check(
    model: Model,
    claims: list[str],
    pvalues: Claims,
    rows_of: Callable[[str], Rows],
    alpha: float,
    under: Callable[[Model], Claims],
    simulated: Callable[[Model, str, str], float] | None,
) -> None:
    """Warn about the first of the significant `claims` that falls under the model's one second opinion."""
    opinion = model.second_opinion
    if opinion.is_faint and not opinion.margin:
        for_few, for_many = tuning.LEEWAY_AFTER_FAINT_HINT
        alpha *= for_few if len(pvalues) <= tuning.FEW_CLAIMS else for_many
    with quietly():
        weaker, second_pvalues = _weaker(model, pvalues, under)
        texts = (_objection(model, weaker, claim, second_pvalues[claim], rows_of, alpha, simulated) for claim in claims)
        text = next(filter(None, texts), "")
    if text:
        warn("second opinion", text)


def read_in(other: Model, hypothesis: Hypothesis, model: Model) -> Hypothesis:
    """Return a hypothesis of `model` as one of the `other`, weaker model, which may have different parameters."""
    if other.vocabulary.parameters != model.vocabulary.parameters:
        return read_hypothesis(other, hypothesis.text)
    other.require_estimable(hypothesis.written, [step.text for step in hypothesis.steps])
    return hypothesis


def trusted_level(opinion: SecondOpinion, alpha: float) -> float:
    """Return the level at which the weaker model has to agree: `Phi(z_alpha - margin)`, or `alpha` with leeway."""
    return float(special.ndtr(special.ndtri(alpha) - opinion.margin)) if opinion.margin else tuning.LEEWAY * alpha


def _weaker(model: Model, pvalues: Claims, under: Callable[[Model], Claims]) -> tuple[Model | None, Claims]:
    """Return the weaker model and its p-values: the model itself if it has none, and `None` if that fails to fit."""
    if model.second_opinion.weaker is None:
        return model, pvalues
    with suppress(OrderstatError):  # as when a group has a single row
        weaker = model.second_opinion.weaker()
        return weaker, {**pvalues, **under(weaker)}
    return None, pvalues


def _objection(
    model: Model,
    weaker: Model | None,
    claim: str,
    p: float,
    rows_of: Callable[[str], Rows],
    alpha: float,
    simulated: Callable[[Model, str, str], float] | None,
) -> str:
    """Return why a claim falls, given its p-value `p` in the weaker model; the text is empty if it stands."""
    opinion = model.second_opinion
    if isinstance(opinion, CurveOpinion):
        is_involved = bool(opinion.about(rows_of(claim), model.theta).doubt)
        return _objection_to_curve(opinion, claim, None if weaker is None else p, alpha) if is_involved else ""
    if weaker is not None and p <= trusted_level(opinion, alpha):  # no claim has a larger margin than this
        return ""
    opinion = opinion.about(rows_of(claim), model.theta)
    if weaker is None:
        opinion = SecondOpinion(doubt=opinion.doubt, margin=max(opinion.margin, tuning.NO_WEAKER_MARGIN))
    level = trusted_level(opinion, alpha)
    if not opinion.doubt or p <= level:
        return ""
    options = [opinion.option] if opinion.option else []
    by_simulation = None
    if simulated is not None and weaker is not None:
        by_simulation = _first_simulation(partial(simulated, weaker, claim), opinion.errors)
    if by_simulation is not None:
        p, errors = by_simulation
        options.append(f"errors={errors!r}")
    how = f" with {' and '.join(options)}" if options else ""
    if p > tuning.LEEWAY * alpha:
        return f"{opinion.doubt}, and{how}, which assumes less, {claim} is not significant ({_p(p)})."
    if by_simulation is not None:  # a simulation holds its level, and so needs no margin
        return ""
    return (
        f"{opinion.doubt}, so p-values may be too small: {claim} has {_p(p)}{how}, and with such data only "
        f"p < {level:.2g} is safe. Report the estimate and its interval, and call the claim uncertain for this "
        "reason. To settle it, test the same hypothesis on new data, with larger or more equal groups."
    )


def _first_simulation(pvalue_with: Callable[[str], float], kinds: Sequence[str]) -> tuple[float, str] | None:
    """Return the p-value from the first kind of errors that can be simulated, and that kind; `None` if none can."""
    for errors in kinds:
        with suppress(OrderstatError):
            return pvalue_with(errors), errors
    return None


def _objection_to_curve(opinion: CurveOpinion, claim: str, p: float | None, alpha: float) -> str:
    """Return why a claim falls under a more flexible curve; the text is empty if it stands.

    `p` is `None` where the claim cannot be tested in the flexible model, as one about coefficients cannot.
    """
    if p is None:
        return f"{opinion.doubt}, and {claim} rests on it. {opinion.advice}"
    if p <= tuning.LEEWAY * alpha:
        return ""
    return (
        f"{opinion.doubt}, and with {opinion.option}, which assumes less, {claim} is not significant ({_p(p)}). "
        f"{opinion.advice}"
    )


def _p(value: float) -> str:
    """Return a p-value as it stands in a sentence, after "p =", "p <" or "p >"."""
    return f"p = {pvalue(value)}".replace("= <", "<").replace("= >", ">")
