"""A population from the fit to a pilot study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from ..._arrays import Array, square_root
from ..._options import joined, listing, real, suggestion
from ...errors import Caution, DataError, quietly
from ...estimation.mixed.model import RandomEffects
from ...estimation.options import ROBUST
from ...estimation.responses.base import bounded_exp
from ...frames.columns import VALUE_CODES, VALUE_LABELS
from ...frames.formulas.matrix.design import DesignMatrix, design_matrix
from ...frames.formulas.matrix.evaluation import Evaluated, Source, evaluate
from ...frames.formulas.parsing.formula import Formula
from ...inference.fit import Fit
from ...inference.model import Model
from ...models.regression import Request, is_nested, ordinal_codes, random_terms_in
from .design import Design
from .outcomes import Amounts, Counts, DispersedCounts, Distribution, Events, Measurements, Ratings, Times
from .truth import RandomEffect, Truth, is_column, is_logarithm, trials_column

_OF_ROWS = ("residual", "effect size")
"""The variance components that belong to single rows."""
_OF_ANALYSIS = ("family", "link", "estimator", "variance", "sampling_variance")
"""The pilot's options that the planned analysis keeps."""
_MOST_LISTED = 8
_NOISY_VARIANCES = "The variances, and any effects that were not replaced, are a pilot's estimates, and so are noisy."
_NOISY_EFFECTS = (
    "The effects are those of a pilot, and so are noisy; a pilot that was chosen for its success overstates them, "
    "and the power with them. Give from_fit the smallest effects that matter."
)


def pilot_truth(fit: Fit, effects: Mapping[str, float] | None) -> Truth:
    """Return the population that a fit estimates, with some of its coefficients replaced by `effects`."""
    source = _source(fit)
    model = fit._model
    formula = source.recipe.formula
    request = Request.of(formula, source.options)
    read_outcome = ordinal_codes if request.family.name == "ordinal" else None
    with quietly():  # the fit has warned
        evaluated = evaluate(formula, _whole_columns(source), _complete_rows(source), read_outcome)
        matrix = design_matrix(source.recipe.applied(evaluated.columns, len(evaluated.y)))
        terms = random_terms_in(evaluated, _complete_rows(source))
    table = _table(source)
    frequencies = np.ones(len(table))
    if (counted := source.options.get("frequencies")) is not None:
        frequencies = table.pop(counted).to_numpy(float)

    fitted = _fitted_predictor(model, matrix, is_centred=not request.family.has_intercept) + evaluated.offset
    distribution, baseline = _distribution(model, request, evaluated, fitted, frequencies)
    # A new effect leaves the reference level, and a covariate's value of 0, where they were.
    changes = _changes(fit, effects)
    predictor = baseline + fitted + matrix.x @ [changes.get(name, 0) for name in matrix.names]
    if (distribution.room(predictor) <= np.zeros(1)).any():
        raise DataError(f"Under the {request.link} link, these effects give some rows no valid mean. Use smaller ones.")

    text, outcomes = _with_plain_outcome(formula, request)
    predictors = table.drop(columns=outcomes)
    factors = [name for name in model.description.groups if name in predictors.columns]
    design, origin = _design(formula, predictors, factors, frequencies, evaluated)
    truth = Truth(
        text,
        {name: source.options[name] for name in _OF_ANALYSIS if source.options.get(name) is not None},
        design,
        distribution,
        predictor[origin],
        _trials(evaluated)[origin],
        _random_effects(model, formula, terms, origin),
        _expected(predictors[factors], predictor - evaluated.offset, frequencies, distribution, formula),
    )
    return _described(truth, fit, effects or {})


def _fitted_predictor(model: Model, matrix: DesignMatrix, *, is_centred: bool) -> Array:
    """Return each row's `x'b` at the pilot's estimates. A model without an intercept has centred columns."""
    estimated = dict(zip(model.vocabulary.parameters, model.theta, strict=True))
    x = matrix.x - matrix.x.mean(axis=0) if is_centred else matrix.x
    return np.asarray(x @ [estimated.get(name, 0) for name in matrix.names])


def _trials(evaluated: Evaluated) -> Array:
    """Return each row's number of binomial trials, which is 1 unless the outcome is `cbind(yes, no)`."""
    formula = evaluated.formula
    if formula.pair == "cbind" and formula.second is not None:
        return np.asarray(evaluated.y + evaluated.numbers(formula.second))
    return np.ones(len(evaluated.y))


def _random_effects(
    model: Model, formula: Formula, terms: Sequence[RandomEffects], origin: Array
) -> list[RandomEffect]:
    """Return the random terms in the pilot's rows `origin`, with their estimated covariances."""
    roots = _roots(model, [len(term.names) for term in terms])
    return [
        RandomEffect(tuple(tree.value for tree in written.units), term.names, term.columns[origin], root)
        for written, term, root in zip(formula.random, terms, roots, strict=True)
    ]


def _source(fit: Fit) -> Source:
    """Return the fit's formula, columns and options, or raise a `DataError` if it cannot serve as a pilot."""
    source = fit._model.source if isinstance(fit, Fit) else None
    if source is None:
        raise DataError(
            "from_fit needs the result of fit_regression or fit_linear. For fit_effects, use Population.from_fit."
        )
    if (cluster := source.options.get("cluster")) is not None:
        raise DataError(
            f"A fit with cluster does not say how much its clusters vary. Fit the pilot with the term (1 | {cluster})."
        )
    if source.options.get("sample_weights") is not None:
        raise DataError("A planned study has no sampling weights. Fit the pilot without them.")
    if source.recipe.formula.entry is not None:
        raise DataError(
            "The rows of Surv(start, stop, event) need not be people. Fit the pilot with Surv(time, event)."
        )
    if fit._model.estimates.likelihood.at_infinity is not None:
        raise DataError(
            "Some of the pilot's estimates are infinite (separation). Give RegressionPopulation your own values."
        )
    if any(np.isnan(row["sd"]) for row in fit._model.description.components):
        raise DataError("The pilot does not determine all its variances. Remove the random term that it warns about.")
    return source


def _whole_columns(source: Source) -> dict[str, Any]:
    """Return the source's columns with all their rows, also those that the fit left out."""
    return {name: replace(column, rows=slice(None)) for name, column in source.columns.items()}


def _complete_rows(source: Source) -> Array:
    """Return the positions of the rows that the fit used, without the incomplete ones that FIML keeps."""
    first = next(iter(source.columns.values()))
    is_incomplete = np.any([column.missing for column in source.columns.values()], axis=0)
    return np.asarray(np.arange(len(first.frame))[first.rows][~is_incomplete])


def _table(source: Source) -> pd.DataFrame:
    """Return the pilot's complete rows as a table, with any codes and labels of their values."""
    rows = _complete_rows(source)
    table = pd.DataFrame({name: column.frame.iloc[rows, 0].array for name, column in source.columns.items()})
    attrs = next(iter(source.columns.values())).frame.attrs
    table.attrs = {key: attrs[key] for key in (VALUE_CODES, VALUE_LABELS) if key in attrs}
    return table


def _changes(fit: Fit, effects: Mapping[str, float] | None) -> dict[str, float]:
    """Return what must be added to each coefficient in `effects` to give it its new value."""
    params = fit.params.dropna()
    if effects is not None and not isinstance(effects, Mapping):
        raise DataError(f"effects must map some of the pilot's coefficients to new values: {listing(params.index)}.")
    for name in effects or {}:
        if name not in params.index:
            raise DataError(
                f"effects has {name!r}, which is no coefficient of the pilot.{suggestion(name, params.index)} "
                f"Those are: {listing(params.index, 30)}."
            )
    return {name: real(f"The effect {name}", value) - params[name] for name, value in (effects or {}).items()}


def _distribution(
    model: Model, request: Request, evaluated: Evaluated, fitted: Array, frequencies: Array
) -> tuple[Distribution, Array | float]:
    """Return the outcome's distribution, and what a baseline hazard adds to each row's predictor."""
    family, link = request.family.name, request.link
    dispersion = model.description.dispersion
    if family == "gaussian":
        scale = "log" if is_logarithm(evaluated.formula.outcome.tree) else link
        return Measurements(scale, _residual_sd(model, request, evaluated.y - fitted, frequencies)), 0.0
    if family == "ordinal":
        return Ratings(link, model.theta[len(model.vocabulary.shown) :]), 0.0
    if family == "cox":
        return _exponential_times(evaluated, fitted, frequencies)
    if family in ("gamma", "negative-binomial"):
        assert dispersion is not None
        return (Amounts if family == "gamma" else DispersedCounts)(link, dispersion), 0.0
    return (Events if family == "binomial" else Counts)(link, max(dispersion or 1.0, 1.0)), 0.0


def _residual_sd(model: Model, request: Request, residuals: Array, frequencies: Array) -> float:
    """Return the pilot's residual standard deviation; in a meta-regression, that of the rows' true effects."""
    if request.is_mixed:
        return float(next((row["sd"] for row in model.description.components if row["unit"] in _OF_ROWS), 0))
    if request.is_meta:
        return float(np.sqrt(model.description.dispersion or 0))
    rank = len(model.vocabulary.shown) - (0 if model.gaps is None else model.gaps.directions.shape[1])
    return float(np.sqrt(frequencies @ residuals**2 / max(frequencies.sum() - rank, 1)))


def _exponential_times(evaluated: Evaluated, fitted: Array, frequencies: Array) -> tuple[Times, Array]:
    """Return exponential event times like the pilot's, and the log baseline hazard of each row.

    Each stratum gets its rate of events, and follow-up ends when as large a share has had one as in the pilot.
    """
    assert evaluated.formula.second is not None
    events = frequencies * evaluated.numbers(evaluated.formula.second)
    exposure = frequencies * evaluated.y * bounded_exp(fitted)
    stratum = np.zeros(len(fitted), dtype=int) if evaluated.strata is None else evaluated.strata
    rates = np.maximum(np.bincount(stratum, events), 0.5) / np.maximum(np.bincount(stratum, exposure), 1e-300)
    baseline = np.log(rates)[stratum]
    if events.sum() == frequencies.sum():
        return Times("log", np.inf, 0.0), baseline

    def excess_events(log_time: float) -> float:
        return float(frequencies @ -np.expm1(-bounded_exp(baseline + fitted + log_time)) - events.sum())

    return Times("log", float(np.exp(brentq(excess_events, -250, 250))), 0.0), baseline


def _roots(model: Model, widths: Sequence[int]) -> list[Array]:
    """Return a factor of each random term's covariance, from the components that the model reports."""
    roots = []
    for start, width in zip(np.cumsum([0, *widths]), widths, strict=False):
        rows = model.description.components[start : start + width]
        below = np.array([np.pad(row["correlations"], (0, width - index)) for index, row in enumerate(rows)])
        sds = np.array([row["sd"] for row in rows])
        roots.append(square_root(np.outer(sds, sds) * (np.eye(width) + below + below.T)))
    return roots


def _with_plain_outcome(formula: Formula, request: Request) -> tuple[str, list[str]]:
    """Return the formula with a left side that can be drawn, and the columns that only its outcome uses."""
    parts = [part for part in (formula.outcome, formula.second) if part is not None]
    kept = {*_columns_on_the_right(formula), trials_column(formula)}
    outcomes = [name for part in parts for name in part.tree.columns if name not in kept]
    is_logged = request.family.name == "gaussian" and is_logarithm(formula.outcome.tree)
    if is_logged or trials_column(formula) or all(is_column(part.tree) for part in parts):
        return formula.text, outcomes
    # A computed outcome, such as `post - pre`, becomes a column with that name.
    left = ", ".join(f"`{part.name.replace('`', '')}`" for part in parts)
    right = formula.text[formula.text.index("~", parts[-1].tree.stop) :]
    return f"{formula.pair}({left}) {right}" if formula.pair else f"{left} {right}", outcomes


def _columns_on_the_right(formula: Formula) -> set[str]:
    """Return the columns that the formula's fixed and special terms use."""
    trees = [formula.variables[position].tree for position in formula.used]
    trees += [tree for tree in formula.special_trees if formula.second is None or tree is not formula.second.tree]
    return {name for tree in trees if tree is not formula.outcome.tree for name in tree.columns}


class _Units(NamedTuple):
    """The units of a pilot's random terms."""

    name: str | None
    """The column of the units that `n` counts. Without one, each row is a unit."""
    codes: Array
    """Each row's unit."""
    nested: dict[str, Array]
    """Each row's codes for the units that lie within those, by column."""
    shared: tuple[str, ...]
    """The columns of the units that all have in common."""


def _units(formula: Formula, evaluated: Evaluated) -> _Units:
    """Return the units of the first random term that is not among the fixed terms, and how the others relate to it."""
    fixed = {name for position in formula.used for name in formula.variables[position].tree.columns}
    trees = {tree.value: tree for term in formula.random for tree in term.units if tree.value not in fixed}
    codes = {name: evaluated.units([tree])[0] for name, tree in trees.items()}
    terms = [term for term in formula.random if any(tree.value in codes for tree in term.units)]
    if not terms:
        return _Units(None, np.arange(len(evaluated.y)), {}, ())

    # The units of a term such as (1 | recipe:batch) are the combinations, and get numbers of their own as batch.
    name_of_unit = [tree.value for tree in terms[0].units if tree.value in codes][-1]
    unit = evaluated.units(terms[0].units)[0]
    del codes[name_of_unit]
    nested = {
        name: inner
        for name, inner in codes.items()
        if is_nested(inner, unit) or _is_written_within(formula, name, name_of_unit)
    }
    return _Units(name_of_unit, unit, nested, tuple(name for name in codes if name not in nested))


def _is_written_within(formula: Formula, inner: str, outer: str) -> bool:
    """Tell whether every random term that has the column `inner` among its units has `outer` too."""
    groupings = [{tree.value for tree in term.units} for term in formula.random]
    return all(outer in columns for columns in groupings if inner in columns)


def _design(
    formula: Formula, table: pd.DataFrame, factors: Sequence[str], frequencies: Array, evaluated: Evaluated
) -> tuple[Design, Array]:
    """Return the design whose kinds of unit are the pilot's, and for each of its rows the pilot's row."""
    units = _units(formula, evaluated)
    unit = units.codes
    table = table.drop(columns=[] if units.name is None else units.name)
    for name, codes in units.nested.items():  # they are numbered anew in each unit
        table[name] = pd.Series(codes).groupby(unit).rank(method="dense").to_numpy(np.int64)

    kind = _kinds_of_units(formula, table, unit, evaluated)
    examples = np.unique(kind, return_index=True)[1]  # one unit of each kind
    first_rows = np.unique(unit, return_index=True)[1]
    frequency = np.bincount(kind, frequencies[first_rows])

    between = [name for name in factors if is_nested(unit, pd.factorize(table[name])[0])]
    group, groups = _combinations(table[between].take(first_rows[examples]))
    shares = np.bincount(group, frequency) / frequency.sum()

    origin = np.flatnonzero(np.isin(unit, examples))
    origin = origin[np.argsort(kind[unit[origin]], kind="stable")]
    rows = table.take(origin).reset_index(drop=True)
    n_rows = np.bincount(kind[unit[origin]])
    design = Design(rows, n_rows, group, frequency, shares, groups, units.name, tuple(units.nested), units.shared)
    return design, origin


def _combinations(factors: pd.DataFrame) -> tuple[Array, pd.DataFrame]:
    """Return a code for each row's combination of the factors, and a table with a row for each combination."""
    codes = np.zeros(len(factors), dtype=np.int64)
    if len(factors.columns):
        codes = factors.groupby(list(factors.columns), observed=True).ngroup().to_numpy()
    return codes, factors.take(np.unique(codes, return_index=True)[1]).reset_index(drop=True)


def _kinds_of_units(formula: Formula, table: pd.DataFrame, unit: Array, evaluated: Evaluated) -> Array:
    """Return a code for each unit's kind. Units with the same rows, in any order, are of one kind."""
    signature = np.zeros(unit.max() + 1, dtype=np.uint64)
    if len(table.columns):
        np.add.at(signature, unit, pd.util.hash_pandas_object(table, index=False).to_numpy())
    if formula.pair == "cbind" and formula.second is not None:
        np.add.at(signature, unit, pd.util.hash_array(evaluated.y + evaluated.numbers(formula.second)))
    return np.asarray(pd.factorize(signature + np.bincount(unit).astype(np.uint64))[0])


def _expected(
    factors: pd.DataFrame, predictor: Array, frequencies: Array, distribution: Distribution, formula: Formula
) -> pd.DataFrame:
    """Return for each combination of the factors the expected value at the mean predictor of its rows."""
    cell, table = _combinations(factors)
    means = np.bincount(cell, frequencies * predictor) / np.bincount(cell, frequencies)
    tree = formula.outcome.tree
    is_logged = isinstance(distribution, Measurements) and is_logarithm(tree)
    return table.assign(**{tree.columns[0] if is_logged else formula.outcome.in_words: distribution.expected(means)})


def _described(truth: Truth, fit: Fit, effects: Mapping[str, float]) -> Truth:
    """Return the population with a description of its pilot, and the cautions about that."""
    coefficients = [
        f"{effects[name]:.4g} for {name} (in place of {value:.4g})" if name in effects else f"{value:.4g} for {name}"
        for name, value in fit.params.dropna().items()
        if name in effects or (name != "Intercept" and len(fit.params) <= _MOST_LISTED)
    ]
    pilot = f"the design and the estimates of a pilot study with {fit.nobs:,} observations"
    if coefficients:
        pilot += f", with {'a coefficient' if len(coefficients) == 1 else 'coefficients'} of {joined(coefficients)}"
    texts = [_NOISY_VARIANCES if effects else _NOISY_EFFECTS]
    if truth.options.get("variance") in ROBUST:
        texts.append(
            "The pilot has robust errors, but the planned outcomes vary only as its model assumes, and equally in all "
            "groups. If a small group varies more, the power is too high; a Population takes an sd for each group."
        )
    elif fit.cautions:
        texts.append(f"The planned outcomes follow the pilot's model, although its fit warned. {fit.cautions[0]}")
    return replace(truth, pilot=pilot, cautions=[Caution("pilot", text) for text in texts])
