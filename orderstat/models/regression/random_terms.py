"""A formula's random terms, and whether the data can tell their variances from all else."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ..._arrays import Array
from ...errors import Caution, DataError
from ...estimation.mixed.model import RandomEffects
from ...estimation.responses.base import Fittable, Response
from ...frames.formulas.matrix.design import design_matrix
from ...frames.formulas.matrix.evaluation import Evaluated, evaluate
from ...inference.model import Gaps, Model
from ..linear import FormulaRows
from .coordinates import Coordinates
from .outcomes import Outcome

MOST_RANDOM_COLUMNS = 12
"""The most columns in one random term. The parameters of its covariance grow with the square of their number."""
_FEW_BETWEEN = 7
"""The fewest degrees of freedom between the units at which a generalized mixed model gets no caution.

With fewer, simulated models reject over 6.5% for 5%.
"""
_REPEATED_ROWS = 1.5
"""The mean number of rows in a unit from which an outcome that never varies within units is refused. With fewer, the
few pairs can agree by chance."""


def random_effects(data: FormulaRows, *, has_residual_variance: bool) -> list[RandomEffects]:
    """Return the formula's random terms, and refuse any that the rows are too few for."""
    effects = random_terms_in(data.evaluated, data.rows.keep)
    for term in effects:
        _check_size(term, has_residual_variance)
    return effects


def random_terms_in(evaluated: Evaluated, rows: Array | slice) -> list[RandomEffects]:
    """Return the formula's random terms in these rows, without checking them."""
    effects = []
    for term in evaluated.formula.random:
        design = design_matrix(evaluate(term.effects, evaluated.columns, rows, lambda _: evaluated.y))
        codes, unit = evaluated.units(term.units)
        effects.append(RandomEffects(unit, codes, design.x, design.names, term.is_correlated))
    return effects


def _check_size(term: RandomEffects, has_residual_variance: bool) -> None:
    """Refuse a random term with a single unit, too many columns, or as many effects as a linear model has rows."""
    rows, width = term.columns.shape
    if term.n_units < 2:
        raise DataError(f"{term.unit} has a single unit, so it has no variance. Remove its random term.")
    if width > MOST_RANDOM_COLUMNS:
        raise DataError(
            f"The random term of {term.unit} has {width} columns, and the limit is {MOST_RANDOM_COLUMNS}. "
            f"Write (1 | {term.unit} / factor), or use fit_repeated."
        )
    if has_residual_variance and term.n_units * width >= rows:
        raise DataError(
            f"The {term.n_units:,} units of {term.unit} have {term.n_units * width:,} random effects, but there are "
            f"only {rows:,} rows, so they cannot be told from the residuals. Use fewer random terms; with one row for "
            "each unit and level, use fit_repeated."
        )


def refuse_outcome_of_units(data: FormulaRows, outcome: Outcome, effects: Sequence[RandomEffects]) -> None:
    """Refuse an outcome that each unit repeats in all its rows: it has no finite variance between the units."""
    values = np.unique(data.evaluated.y / outcome.response.trials, return_inverse=True)[1]
    for term in effects:
        has_repeats = len(term.codes) >= _REPEATED_ROWS * term.n_units
        if has_repeats and is_nested(term.codes, values):
            raise DataError(
                f"The outcome never varies within a unit of {term.unit}, so its other rows add nothing. Keep one row "
                f"for each unit of {term.unit}, and remove its random term."
            )


def with_unidentified_terms(
    model: Model, coordinates: Coordinates, response: Response, effects: Sequence[RandomEffects]
) -> Model:
    """Return the model with cautions on the variances that the data cannot determine, and gaps for what needs them."""
    intercepts = [term for term in effects if has_intercept(term)]
    cautions = []
    unknown: set[str] = set()
    for first, second in combinations(intercepts, 2):
        if first.n_units == second.n_units and is_nested(first.codes, second.codes):
            cautions.append(_same_units(first, second))
            unknown |= {first.unit, second.unit}
    directions = np.zeros((len(model.theta), 0))
    reasons: list[str] = []
    for term in intercepts:
        between = _between_units(coordinates.x, term.codes)
        n_means = between.shape[1]
        if coordinates.is_centred:  # the thresholds stand for an intercept
            n_means += 1
        if n_means == term.n_units:
            text = (
                f"The fixed terms give each of the {term.n_units:,} units of {term.unit} a mean of its own, so their "
                f"effects cannot be told from chance differences between the units. That takes several units of "
                f"{term.unit} at each level."
            )
            cautions.append(Caution("unidentified variance", text))
            directions = np.hstack([directions, np.eye(len(model.theta), coordinates.rank) @ between])
            reasons += [text] * between.shape[1]
            unknown.add(term.unit)
        elif isinstance(response, Fittable):
            cautions += _little_information(term, n_means, response)
    components = [
        {**row, "sd": np.nan} if row["unit"] in unknown and row["term"] == "Intercept" else row
        for row in model.description.components
    ]
    model = replace(model, gaps=Gaps(directions, reasons) if reasons else None)
    return model.described(components=components).noting(cautions=cautions)


def has_intercept(term: RandomEffects) -> bool:
    """Tell whether a random term has an intercept, or columns that add up to one."""
    return "Intercept" in term.names or bool((term.columns.sum(axis=1) == 1).all())


def is_nested(inner: Array, outer: Array) -> bool:
    """Tell whether each inner unit lies within one outer unit."""
    outer_of = np.zeros(inner.max() + 1, dtype=outer.dtype)
    outer_of[inner] = outer
    return bool((outer_of[inner] == outer).all())


def _same_units(first: RandomEffects, second: RandomEffects) -> Caution:
    """Return the caution that two random terms have the same units, so that their variances cannot be told apart."""
    inner = second.unit.removeprefix(f"{first.unit}:")
    fix = "Remove one of the two terms."
    if inner != second.unit:
        fix = (
            f"The larger units come first: if each {inner} has several units of {first.unit}, write "
            f"(1 | {inner} / {first.unit}). As it stands, {inner} has no variance, and p-values may be much too small."
        )
    text = (
        f"{first.unit} and {second.unit} are the same {first.n_units:,} units, so their variances cannot be told apart."
    )
    return Caution("unidentified variance", f"{text} {fix}")


def _between_units(x: Array, codes: Array) -> Array:
    """Return the combinations of the design's orthogonal columns that are constant within each unit."""
    totals = np.column_stack([np.bincount(codes, column) for column in x.T])
    shares, combinations = np.linalg.eigh(totals.T @ (totals / np.bincount(codes)[:, None]) / len(x))
    is_all_between = shares > 1 - 1e-10
    return np.asarray(combinations[:, is_all_between])


def _little_information(term: RandomEffects, n_means: int, response: Fittable) -> list[Caution]:
    """Return a caution if a generalized model's random term has one row in each unit, or few units.

    The corrections for few units hold only to the first order in such a model.
    """
    if term.n_units == len(term.codes) and response.fixed_variance is None:
        text = (
            f"Each unit of {term.unit} has one row, so only the shape of the distribution tells their variance from "
            "the outcome's own, and the estimates are unreliable. Remove that term."
        )
        return [Caution("unidentified variance", text)]
    df = term.n_units - n_means
    if n_means == 1 or df >= _FEW_BETWEEN:
        return []
    text = (
        f"The {term.n_units} units of {term.unit} leave {df} degree(s) of freedom for their variance, so tests of "
        "terms that vary only between them can reject up to three times too often. For those, compute one value for "
        "each unit, and use fit_linear."
    )
    return [Caution("few units", text)]
