"""Hints that a mixed model lacks a random slope, or that its spread differs between groups."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array, norms
from ...estimation.checks.spread import SpreadHint, spread_hint
from ...estimation.mixed.model import RandomEffects
from ...estimation.mixed.normal import MixedFit
from ...estimation.responses.base import Fittable, Normal, Response
from ...inference import tuning
from ...inference.model import Model, SecondOpinion
from ..linear import FormulaRows
from .random_terms import MOST_RANDOM_COLUMNS, has_intercept, is_nested


class _Hint(NamedTuple):
    """A sign that a mixed model's assumption fails, with its p-value and its words."""

    pvalue: float
    doubt: str
    term: RandomEffects
    """The random term by whose units the second opinion clusters."""
    margin: float = 0.0
    is_faint: bool = False


class _Slope(NamedTuple):
    """A fixed term's name, and the p-value of its needing a random slope over the units of `term`."""

    pvalue: float
    name: str
    term: RandomEffects


def second_opinion(
    data: FormulaRows,
    response: Response,
    effects: Sequence[RandomEffects],
    fit: MixedFit,
    clustered: Callable[[Array], Model],
) -> SecondOpinion:
    """Return the fixed terms with clustered errors as a second opinion, if the data give a hint that calls for it."""
    hints = (_slope_hint(data, response, effects, fit), _spread_hint(data, response, effects, fit))
    hint = min(filter(None, hints), key=lambda hint: hint.is_faint and not hint.margin, default=None)
    if hint is None:
        return SecondOpinion()
    columns = data.evaluated.columns
    units = np.full(len(next(iter(columns.values())).frame), np.nan)
    units[data.rows.keep] = hint.term.codes
    name = hint.term.unit
    option = f"cluster={name!r}" if name in columns else f"a column that numbers {name} as the cluster"
    if response.link not in ("identity", response.effects_link):
        option += " and variance='CR2'"
    option += " in place of the random terms"
    return SecondOpinion(partial(clustered, units), option, hint.doubt, hint.margin, is_faint=hint.is_faint)


def _spread_hint(
    data: FormulaRows, response: Response, effects: Sequence[RandomEffects], fit: MixedFit
) -> _Hint | None:
    """Return the clearest hint of unequal spread among the residuals and the random intercepts, if there is any."""
    candidates: list[tuple[SpreadHint | None, str, RandomEffects]] = []
    if response.has_common_spread:
        residuals = (
            response.normal_residuals(fit.predictor, fit.ancillary)[0]
            if isinstance(response, Fittable)
            else fit.residuals
        )
        hint = spread_hint(data.design.x, data.factors, residuals, caution=tuning.MIXED_ROWS_FACTOR)
        candidates.append((hint, "the residuals", min(effects, key=lambda term: term.n_units)))
    for index, term in enumerate(effects):
        if has_intercept(term) and term.n_units < len(term.codes):
            candidates.append((_spread_of_units(data, fit, index), f"the effects of {term.unit}", term))
    hints = [
        _Hint(hint.pvalue, f"The spread of {subject} {hint.words}", term, is_faint=hint.is_faint)
        for hint, subject, term in candidates
        if hint is not None
    ]
    return min(hints, key=lambda hint: hint.pvalue, default=None)


def _spread_of_units(data: FormulaRows, fit: MixedFit, index: int) -> SpreadHint | None:
    """Return any hint that the spread of one term's random intercepts changes with what varies only between units.

    It comes from each unit's standardized score for its intercept.
    """
    design = fit.precision.design
    term = design.terms[index]
    one_row = np.zeros(term.n_units, dtype=int)
    one_row[term.codes] = np.arange(len(term.codes))
    x = data.design.x
    x = x[:, (x[one_row[term.codes]] == x).all(axis=0)]
    if not np.ptp(x, axis=0).any():
        return None
    factors = {name: factor for name, factor in data.factors.items() if is_nested(term.codes, factor.codes)}
    # The score is the unit's estimated effect over their variance, and lasts where that variance is 0.
    weights = fit.precision.weights
    scores = np.bincount(term.codes, np.sqrt(weights) * fit.residuals)
    variance = (norms(term.columns @ design.factors(fit.components)[index]) ** 2).mean()
    return spread_hint(x, factors, scores * np.sqrt(1 / np.bincount(term.codes, weights) + variance), one_row)


def _slope_hint(data: FormulaRows, response: Response, effects: Sequence[RandomEffects], fit: MixedFit) -> _Hint | None:
    """Return the clearest hint that a random slope is missing, if there is any."""
    slopes = sorted(
        _missing_slopes(data, effects, fit.residuals, fit.precision.weights), key=lambda slope: slope.pvalue
    )
    if not slopes:
        return None
    n_groupings = len({slope.term.unit for slope in slopes})
    pvalue = slopes[0].pvalue * n_groupings  # Bonferroni's correction
    if pvalue >= tuning.HINT:
        return None
    worst = slopes[0].term
    hinted = [slope for slope in slopes if slope.pvalue < tuning.HINT]
    missing = list(dict.fromkeys(slope.name for slope in hinted if slope.term is worst))
    remedy = _remedy(data, effects, worst, missing, isinstance(response, Normal))
    doubt = f"The effect of {' and '.join(missing)} varies between the units of {worst.unit}, which calls for {remedy}"
    is_crossed = any(slope.term.unit != worst.unit for slope in hinted)
    return _Hint(
        pvalue, doubt, worst, margin=tuning.CROSSED_MARGIN if is_crossed else 0.0, is_faint=pvalue > tuning.FURTHER_HINT
    )


def _remedy(
    data: FormulaRows, effects: Sequence[RandomEffects], term: RandomEffects, missing: list[str], is_linear: bool
) -> str:
    """Return the words for the random term that has the missing slopes too, or "fit_repeated" if that has no room."""
    formula = data.evaluated.formula
    texts = [
        written.effects_text
        for written, random in zip(formula.random, effects, strict=True)
        if random.unit == term.unit
    ]
    present = " + ".join(text for text in texts if text not in ("1", ""))
    slopes = " + ".join(filter(None, ["1", present.removeprefix("1 + "), *missing]))
    widths = zip(formula.terms, data.design.widths, strict=True)
    width = sum(width for fixed, width in widths if formula.term_name(fixed) in missing)
    width += sum(len(random.names) for random in effects if random.unit == term.unit)
    has_room = not is_linear or term.n_units * width < len(term.codes)
    return f"the term ({slopes} | {term.unit})" if has_room and width <= MOST_RANDOM_COLUMNS else "fit_repeated"


def _missing_slopes(
    data: FormulaRows, effects: Sequence[RandomEffects], residuals: Array, weights: Array
) -> Iterator[_Slope]:
    """Yield a test of a random slope for each fixed term that varies within units and has no random effect there."""
    formula = data.evaluated.formula
    ends = np.cumsum(data.design.widths)
    for random in {term.unit: term for term in effects}.values():
        covered = np.hstack([term.columns for term in effects if term.unit == random.unit])
        finer = [term for term in effects if term.unit != random.unit and is_nested(term.codes, random.codes)]
        for fixed, end, width in zip(formula.terms, ends, data.design.widths, strict=True):
            columns = data.design.x[:, end - width : end]
            if not 0 < width <= MOST_RANDOM_COLUMNS or any(not _within(columns, term, weights).any() for term in finer):
                continue
            if not (within := _within(columns, random._replace(columns=covered), weights)).any():
                continue
            yield _Slope(_slope_pvalue(within, random.codes, residuals), formula.term_name(fixed), random)


def _slope_pvalue(within: Array, codes: Array, residuals: Array) -> float:
    """Return the p-value of a score test that a term's effect varies between units.

    Without a random slope, each unit's score for the term has the variance that the model gives it. The statistic is
    the largest ratio, over the term's contrasts, of the scores' sum of squares to that variance. Its chi-square tail is
    multiplied by the number of entries in the slopes' covariance, to allow for that choice.
    """
    left, singular, _ = np.linalg.svd(within, full_matrices=False)
    is_spanned = singular > 1e-7 * singular[0]
    basis = left[:, is_spanned]
    scores = np.column_stack([np.bincount(codes, column * residuals) for column in basis.T])
    shares = np.bincount(codes, norms(basis) ** 2)
    effective_units = shares.sum() ** 2 / (shares @ shares)  # their number, if they were equally informative
    ratio = np.linalg.eigvalsh(scores.T @ scores)[-1] * effective_units / max(effective_units - 1, 0.5)
    df = max(effective_units - 1, 1)
    contrasts = basis.shape[1] * (basis.shape[1] + 1) / 2
    return float(contrasts * special.chdtrc(df, ratio * df))


def _within(columns: Array, effects: RandomEffects, weights: Array) -> Array:
    """Return the residuals of the weighted columns after a regression, within each unit, on its random columns."""
    codes = effects.codes
    residuals = columns * np.sqrt(weights)[:, None]
    size = norms(residuals.T)
    earlier: list[Array] = []
    for column in (effects.columns * np.sqrt(weights)[:, None]).T:  # Gram and Schmidt's, in each unit
        before = np.bincount(codes, column**2)
        for previous in earlier:
            column = column - previous * np.bincount(codes, column * previous)[codes]
        after = np.bincount(codes, column**2)
        is_independent = after > 1e-14 * before
        direction = column / np.sqrt(np.where(is_independent, after, np.inf))[codes]
        earlier.append(direction)
        coefficients = np.column_stack([np.bincount(codes, rest * direction) for rest in residuals.T])
        residuals = residuals - direction[:, None] * coefficients[codes]
    varies_within = norms(residuals.T) > 1e-7 * size
    return np.asarray(residuals * varies_within)
