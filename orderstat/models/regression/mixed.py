"""Models with random effects: their designs, and whether a random slope is missing."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ..._arrays import Array, norms
from ...errors import DataError
from ...estimation.checks.residuals import HINT
from ...frames.formulas.design import design_matrix
from ...frames.formulas.evaluation import evaluate
from ...frames.formulas.formula import RandomTerm
from ...inference.model import Model, SecondOpinion
from ..adapters import RandomEffects, fit_mixed
from ..linear import FormulaRows
from .coordinates import Coordinates
from .options import Request
from .outcomes import Outcome

MOST_RANDOM_COLUMNS = 12


def model_of(
    coordinates: Coordinates,
    outcome: Outcome,
    data: FormulaRows,
    request: Request,
    by_reml: bool,
    clustered: Callable[[Array], Model],
) -> Model:
    """`clustered` fits the fixed terms with a sandwich over some units."""
    terms = data.evaluated.formula.random
    effects = [_effects(term, data, request.family) for term in terms]
    model, residuals, weights = fit_mixed(
        coordinates.x, outcome.y, outcome.trials, outcome.offset, effects, request.family, by_reml=by_reml
    )
    if any(
        not term.is_correlated and any("[" in name for name in own.names)
        for term, own in zip(terms, effects, strict=True)
    ):
        model = model.noting("With ||, each column of a factor has a variance of its own. lme4 would correlate them.")
    hints = sorted(_missing_slopes(data, effects, residuals, weights), key=lambda hint: hint[0])
    if not hints or (pvalue := hints[0][0] * len({id(own) for _, _, own in hints})) >= HINT:
        return model
    _, term, worst = hints[0]
    has_slopes = [own.effects_text for own, each in zip(terms, effects, strict=True) if each.unit == worst.unit]
    present = " + ".join(text for text in has_slopes if text not in ("1", ""))
    missing = list(dict.fromkeys(name for p, name, own in hints if own is worst and (p < HINT or name == term)))
    written = " + ".join(filter(None, ["1", present.removeprefix("1 + "), *missing]))
    formula = data.evaluated.formula
    added = sum(
        width for own, width in zip(formula.terms, data.design.widths, strict=True) if formula.term_name(own) in missing
    )
    width = added + sum(len(own.names) for own in effects if own.unit == worst.unit)
    has_room = request.family != "gaussian" or (worst.codes.max() + 1) * width < len(worst.codes)
    remedy = f"the term ({written} | {worst.unit})" if has_room and width <= MOST_RANDOM_COLUMNS else "fit_repeated"
    doubt = f"The effect of {' and '.join(missing)} varies between the units of {worst.unit}, which calls for {remedy}"
    units = np.full(len(data.evaluated.columns[terms[0].units[0].value].frame), np.nan)
    units[data.rows.keep] = worst.codes
    # A sandwich over one grouping leaves out the slopes of another.
    is_crossed = any(p < HINT and own.unit != worst.unit for p, _, own in hints)
    is_column = worst.unit in data.evaluated.columns
    cluster = f"cluster={worst.unit!r}" if is_column else f"a column that numbers {worst.unit} as the cluster,"
    opinion = SecondOpinion(
        partial(clustered, units),
        f"{cluster} in place of the random terms",
        doubt,
        margin=0.6 * is_crossed,
        is_faint=pvalue > HINT / 4,
    )
    return replace(model, second_opinion=opinion)


def _effects(term: RandomTerm, data: FormulaRows, family: str) -> RandomEffects:
    evaluated = data.evaluated
    design = design_matrix(evaluate(term.effects, evaluated.columns, data.rows.keep, lambda _: evaluated.y))
    codes, unit = evaluated.units(term.units)
    count = int(codes.max()) + 1
    if count < 2:
        raise DataError(f"{unit} has a single unit, so it has no variance. Remove its random term.")
    if design.x.shape[1] > MOST_RANDOM_COLUMNS:
        raise DataError(
            f"The random term of {unit} has {design.x.shape[1]} columns, and the limit is {MOST_RANDOM_COLUMNS}. "
            f"Write (1 | {unit} / factor), or use fit_repeated."
        )
    if family == "gaussian" and count * design.x.shape[1] >= len(codes):
        raise DataError(
            f"The {count:,} units of {unit} have {count * design.x.shape[1]:,} random effects, but there are only "
            f"{len(codes):,} rows, so they cannot be told from the residuals. Use fewer random terms; with one row for "
            "each unit and level, use fit_repeated."
        )
    return RandomEffects(unit, codes, design.x, design.names, term.is_correlated)


def _missing_slopes(
    data: FormulaRows, effects: list[RandomEffects], residuals: Array, weights: Array
) -> Iterator[tuple[float, str, RandomEffects]]:
    """For each fixed term that varies within units and has no random effect there: the p-value of its needing one.

    Without one, each unit's score for the term has the variance that the model gives it. The statistic is the largest
    ratio, over the term's contrasts, of the scores' sum of squares to that variance.
    """
    formula = data.evaluated.formula
    ends = np.cumsum(data.design.widths)
    for own in {each.unit: each for each in effects}.values():
        covered = np.hstack([each.columns for each in effects if each.unit == own.unit])
        finer = [each for each in effects if each.unit != own.unit and _is_nested(each.codes, own.codes)]
        for term, end, width in zip(formula.terms, ends, data.design.widths, strict=True):
            columns = data.design.x[:, end - width : end]
            if not 0 < width <= MOST_RANDOM_COLUMNS or any(not _within(columns, each, weights).any() for each in finer):
                continue
            if not (within := _within(columns, own._replace(columns=covered), weights)).any():
                continue
            left, singular, _ = np.linalg.svd(within, full_matrices=False)
            basis = left[:, singular > 1e-7 * singular[0]]
            scores = np.column_stack([np.bincount(own.codes, column * residuals) for column in basis.T])
            shares = np.bincount(own.codes, norms(basis) ** 2)
            count = shares.sum() ** 2 / (shares @ shares)  # of units, if they were equally informative
            ratio = np.linalg.eigvalsh(scores.T @ scores)[-1] * count / max(count - 1, 0.5)
            contrasts = basis.shape[1] * (basis.shape[1] + 1) / 2
            pvalue = contrasts * special.chdtrc(max(count - 1, 1), ratio * max(count - 1, 1))
            yield float(pvalue), formula.term_name(term), own


def _is_nested(inner: Array, outer: Array) -> bool:
    return len(np.unique(inner * (outer.max() + 1) + outer)) == int(inner.max()) + 1


def _within(columns: Array, effects: RandomEffects, weights: Array) -> Array:
    """What is left of weighted columns after each unit's own regression on its random columns."""
    codes = effects.codes
    left = columns * np.sqrt(weights)[:, None]
    size = norms(left.T)
    earlier: list[Array] = []
    for column in (effects.columns * np.sqrt(weights)[:, None]).T:  # Gram and Schmidt's, in each unit
        before = np.bincount(codes, column**2)
        for other in earlier:
            column = column - other * np.bincount(codes, column * other)[codes]
        after = np.bincount(codes, column**2)
        earlier.append(column / np.sqrt(np.where(after > 1e-14 * before, after, np.inf))[codes])
        left = (
            left
            - earlier[-1][:, None] * np.column_stack([np.bincount(codes, own * earlier[-1]) for own in left.T])[codes]
        )
    return np.asarray(left * (norms(left.T) > 1e-7 * size))
