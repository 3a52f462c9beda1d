"""A population from the table of conditions that a researcher writes down."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import joined, listing, real, suggestion, whole_number
from ...errors import Caution, DataError, quietly
from ...frames.columns import Table, as_frame, as_names, label, numbers
from ...frames.formulas.matrix.evaluation import evaluate, formula_columns
from ...frames.formulas.parsing.formula import Formula, parse_formula
from ...models.regression import Request, random_terms_in
from ..allocation import MOST_ROWS, positive_by_label
from .design import Covariate, Design, Dropout
from .outcomes import Distribution, Times
from .spread import distribution_of, random_effects, share_lost
from .truth import Truth, is_column, is_logarithm, trials_column

_MOST_MOVES = 3.5
"""The standard deviations of random effects and covariates within which the mean must stay in its range. A larger value
leaves fewer drawn rows with an invalid mean, but refuses more populations."""
_MOST_DESIGN_ROWS = MOST_ROWS / 10
"""The most rows that one unit of each group may have together, which leaves room for a study of ten times as many."""


def stated_truth(text: str, expected: Table, options: Mapping[str, Any], given: Mapping[str, Any]) -> Truth:
    """Return the population that a formula and a table of expected values describe.

    `options` are the family and the link, and `given` the other arguments of `RegressionPopulation`.
    """
    table = _table(expected)
    formula = parse_formula(text, table.columns, with_specials=True)
    request = Request.of(formula, options)
    outcome = _outcome(formula, request)
    if outcome not in table.columns:
        raise DataError(
            f"expected needs a column {outcome!r}, with what you expect of the outcome in each condition. It has "
            f"{listing(table.columns)}."
        )
    conditions = _conditions(table.drop(columns=outcome))
    distribution = distribution_of(formula, request, given)
    try:
        values = numbers(table, outcome)
    except DataError:
        raise DataError(
            f"In expected, {outcome} must be a number for each condition, such as 0.2 for 20%. It is "
            f"{listing(table[outcome])}."
        ) from None
    predictor = distribution.predictor(outcome, values)
    if request.family.name == "ordinal" and values.all():
        raise DataError(
            f"For an ordinal outcome, expected holds each condition's {distribution.noun}, and one of those must be 0: "
            f"the condition in which the categories have the given shares. {outcome} has {listing(values.round(4))}."
        )

    design, condition = _design(formula, conditions, given, is_timed=isinstance(distribution, Times))
    frame = _one_of_each_kind(formula, design)
    with quietly():  # the fit to a drawn study gives any warning about the formula
        evaluated = evaluate(formula, formula_columns(formula, frame), slice(None))
        terms = random_terms_in(evaluated, slice(None))
    drawn = {covariate.name for covariate in design.covariates}
    for tree in formula.special_trees:
        if drawn & set(tree.columns):
            raise DataError(
                f"The covariate {(drawn & set(tree.columns)).pop()} can only be in the fixed terms. To use it in a "
                "random term, an offset or strata, list its values in expected instead."
            )
    truth = Truth(
        formula.text,
        options,
        design,
        distribution,
        predictor[condition] + evaluated.offset,
        _trials(formula, conditions)[condition],
        random_effects(formula, terms, given["random"]),
        conditions.assign(**{outcome: values}),
        cautions=_on_unequal_rows(design),
    )
    _require_valid_means(truth, distribution)
    return truth


def _table(expected: Table) -> pd.DataFrame:
    """Check the argument `expected`, and return it as a table."""
    try:
        table = as_frame(expected).rename(columns=label).reset_index(drop=True)
    except DataError as error:
        raise DataError(
            f"expected must be a table with a row for each condition, as in {{'arm': ['a', 'b'], 'y': [0, 1]}}. {error}"
        ) from None
    if table.empty or not table.columns.is_unique:
        raise DataError("expected needs a row for each condition, and a name of its own for each column.")
    for name in table.columns:
        if table[name].isna().any():
            raise DataError(f"expected has no {name} in row {table[name].isna().argmax() + 1}. Fill it in.")
    return table


def _outcome(formula: Formula, request: Request) -> str:
    """Return the name of the outcome's column, or raise a `DataError` if the formula's outcome cannot be drawn."""
    tree = formula.outcome.tree
    if formula.has_dot:
        raise DataError("A planned study has no columns yet for a dot to stand for. Write the terms out.")
    if formula.pair == "Surv":
        assert formula.second is not None
        if formula.entry is not None or not (is_column(tree) and is_column(formula.second.tree)):
            raise DataError("For planning, write the outcome with two plain columns, as in Surv(weeks, died).")
    elif formula.pair == "cbind":
        if trials_column(formula) is None:
            raise DataError(
                "For planning, write the outcome as cbind(yes, n - yes). In expected, give the probability as yes, and "
                "the trials of each row as n."
            )
    elif not (is_column(tree) or (is_logarithm(tree) and request.family.name == "gaussian")):
        raise DataError(
            f"The outcome {formula.outcome.name} cannot be drawn. Give it a plain name in the formula, and give what "
            "you expect of it under that name."
        )
    return tree.columns[0]


def _conditions(table: pd.DataFrame) -> pd.DataFrame:
    """Return the conditions with their labels as a factor's levels, in the given order. None may be repeated."""
    conditions = table.copy()
    for name, column in table.items():
        if column.dtype.kind not in "biuf" and not isinstance(column.dtype, pd.CategoricalDtype):
            labels = [label(value) for value in column]
            conditions[name] = pd.Categorical(labels, list(dict.fromkeys(labels)), ordered=True)
    is_repeated = conditions.duplicated() if len(conditions.columns) else pd.Series(conditions.index > 0)
    if is_repeated.any():
        row = conditions.iloc[is_repeated.argmax()]
        condition = ", ".join(f"{name}={label(value)}" for name, value in row.items())
        raise DataError(
            f"expected gives the condition {condition or 'without predictors'} twice. Keep one row for each; for more "
            "units in a condition use shares, and for more rows in a unit, replicates."
        )
    return conditions


def _design(
    formula: Formula, conditions: pd.DataFrame, given: Mapping[str, Any], *, is_timed: bool
) -> tuple[Design, Array]:
    """Return the design, and for each of its rows the number of its condition."""
    within = [label(name) for name in as_names("within", given["within"])]
    covariates = _covariates(given["covariates"], within, formula, conditions)
    known = [*conditions.columns, *(covariate.name for covariate in covariates)]
    for name in within:
        if name not in known:
            raise DataError(f"within names {name!r}, which is no condition in expected.{suggestion(name, known)}")
    unit, others = _units(formula, known, given["units"])
    replicates = _replicates(given["replicates"], unit, within)
    _require_used(conditions, [*formula.columns, *within])

    group, groups = _groups(conditions, within)
    shares = shares_of(groups, "shares", 1 if given["shares"] is None else given["shares"])
    rows, condition = _crossed_rows(conditions, group, others, replicates)
    n_rows = np.bincount(group[condition])
    has_single_rows = unit is not None and n_rows.max() == 1
    if has_single_rows and len(formula.random) == 1 and given["family"] != "binomial":
        raise DataError(
            f"Each unit of {unit} would have a single row. Name the conditions that every unit gets in within, or give "
            "its number of rows as replicates."
        )

    nested, shared = _nested_and_shared(formula, unit, list(others))
    design = Design(
        rows=rows,
        n_rows=n_rows,
        group=np.arange(len(groups)),  # each group has a single kind of unit
        frequency=np.ones(len(groups)),
        shares=shares,
        groups=groups,
        unit=unit,
        nested=nested,
        shared=shared,
        covariates=covariates,
        dropout=None if is_timed else _dropout(given["dropout"], within, conditions),
    )
    return design, condition


def _replicates(given: Any, unit: str | None, within: Sequence[str]) -> int:
    """Check and return the rows for each unit and condition. Like `within`, several need a formula with units."""
    replicates = whole_number("replicates", given, most=MOST_ROWS)
    if unit is None and (within or replicates > 1):
        raise DataError(
            f"{'within' if within else 'replicates'} describes the rows of a unit, but the formula has no units. Add a "
            "random term such as (1 | id), or leave it out."
        )
    return replicates


def _groups(conditions: pd.DataFrame, within: Sequence[str]) -> tuple[Array, pd.DataFrame]:
    """Return each condition's group, and a table of the groups: the combinations of what varies between units."""
    between = [name for name in conditions.columns if name not in within]
    group = np.zeros(len(conditions), dtype=np.int64)
    if between:
        group = conditions.groupby(between, sort=False, observed=True).ngroup().to_numpy()
    first_conditions = np.unique(group, return_index=True)[1]
    return group, conditions.loc[first_conditions, between].reset_index(drop=True)


def _crossed_rows(
    conditions: pd.DataFrame, group: Array, others: Mapping[str, int], replicates: int
) -> tuple[pd.DataFrame, Array]:
    """Return the rows of one unit of each group, and each row's condition.

    A unit's conditions are crossed with the other units, whose numbers `others` holds, and with the replicates.
    """
    shape = (len(conditions), *others.values(), replicates)
    if (count := np.prod(shape, dtype=float)) > _MOST_DESIGN_ROWS:
        raise DataError(f"One unit of each condition would have {count:,.0f} rows. Use fewer units or replicates.")
    place, *of_others, _ = np.indices(shape).reshape(len(shape), -1)
    condition = np.argsort(group, kind="stable")[place]
    rows = conditions.take(condition).reset_index(drop=True)
    for name, codes in zip(others, of_others, strict=True):
        rows[name] = codes + 1
    return rows, condition


def _nested_and_shared(
    formula: Formula, unit: str | None, others: Sequence[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the other units that lie within `unit`, and those that some random term has without it."""
    groupings = [{tree.value for tree in term.units} for term in formula.random]
    shared = tuple(name for name in others if any(name in columns and unit not in columns for columns in groupings))
    nested = tuple(name for name in others if name not in shared)
    return nested, shared


def _require_used(conditions: pd.DataFrame, used: Sequence[str]) -> None:
    """Raise a `DataError` for a column that is not `used`, unless it tells conditions apart.

    The sequences of a stepped wedge do so, although the formula lacks them.
    """
    for name in conditions.columns:
        if name in used:
            continue
        rest = conditions.drop(columns=name)
        if len(rest) == 1 or (len(rest.columns) and not rest.duplicated().any()):
            raise DataError(
                f"expected has the column {name!r}, which the formula does not use. Leave it out. Group sizes are "
                "given as shares, and one standard deviation for all as sd."
            )


def _on_unequal_rows(design: Design) -> list[Caution]:
    """Return a caution if units have different numbers of rows, since `within` may then lack a column."""
    if not np.ptp(design.n_rows):
        return []
    text = (
        f"The units of {design.unit} have {design.n_rows.min()} to {design.n_rows.max()} rows, since each has just one "
        f"value of {joined(design.groups.columns)}. If one of those changes within a unit, add it to within."
    )
    return [Caution("column in the wrong role", text)]


def shares_of(groups: pd.DataFrame, option: str, relative: Any) -> Array:
    """Return the groups' shares, from their relative sizes."""
    labels = [", ".join(map(label, values)) or "all units" for _, *values in groups.itertuples(name=None)]
    sizes = positive_by_label(option, relative, pd.Index(labels))
    return np.asarray(sizes / sizes.sum())


def _covariates(given: Any, within: Sequence[str], formula: Formula, conditions: pd.DataFrame) -> tuple[Covariate, ...]:
    """Check the argument `covariates`, and return the normal covariates that it describes."""
    example = "{'age': {'mean': 50, 'sd': 10, 'slope': 0.02}}"
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f"covariates must be a mapping, such as {example}.")
    covariates = []
    for name, values in (given or {}).items():
        if not isinstance(values, Mapping) or "slope" not in values or values.keys() - {"mean", "sd", "slope"}:
            raise DataError(f"The covariate {name} needs a slope, and may have a mean and an sd, as in {example}.")
        if name in conditions.columns or name in formula.outcome.tree.columns:
            raise DataError(f"{name} is both a covariate and a column of expected. Keep one.")
        if name not in formula.columns:
            raise DataError(
                f"The covariate {name} is not in the formula. Add it there. To plan an analysis that leaves it out, "
                "give power that other formula."
            )
        mean, sd, slope = (
            real(f"The {key} of {name}", values.get(key, default))
            for key, default in (("mean", 0), ("sd", 1), ("slope", 0))
        )
        if sd <= 0:
            raise DataError(f"The sd of {name} must be positive, not {sd:g}.")
        covariates.append(Covariate(label(name), mean, sd, slope, name in within))
    return tuple(covariates)


def _units(formula: Formula, known: Sequence[str], given: Any) -> tuple[str | None, dict[str, int]]:
    """Return the column of the units that `n` counts, and the numbers of the other units."""
    columns = _unit_columns(formula, known)
    _require_described(formula, known, columns)
    unit = columns[0] if columns else None
    return unit, _numbers_of_units(given, unit, columns[1:])


def _unit_columns(formula: Formula, known: Sequence[str]) -> list[str]:
    """Return the columns of the random terms' units, without the `known` conditions. `n` counts the first."""
    columns = [[tree.value for tree in term.units if tree.value not in known] for term in formula.random]
    if columns and not columns[0]:
        grouping = formula.random[0].units[0].value
        raise DataError(
            f"n counts the units of the first random term, {grouping}, so expected cannot list them. Leave that column "
            "out, or put another random term first."
        )
    if columns and len(columns[0]) > 1:
        raise DataError(
            f"n counts the units of the first random term, which must be one column and not {':'.join(columns[0])}. "
            "Put the term of the larger units first, as in (1 | school / class)."
        )
    return list(dict.fromkeys(name for names in columns for name in names))


def _require_described(formula: Formula, known: Sequence[str], units: Sequence[str]) -> None:
    """Refuse a column of the formula that is no condition, covariate, outcome or unit."""
    outcomes = formula.outcome.tree.columns
    if formula.pair == "Surv" and formula.second is not None:
        outcomes += formula.second.tree.columns
    for name in formula.columns:
        if name not in (*known, *outcomes, *units):
            raise DataError(
                f"The formula uses {name}, but it is no column of expected.{suggestion(name, known)} Give its value "
                "in each condition, or describe it in covariates."
            )


def _numbers_of_units(given: Any, unit: str | None, others: Sequence[str]) -> dict[str, int]:
    """Check the argument `units`, and return the number of each of the units that `n` does not count."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise DataError("units must be a mapping, such as {'item': 24}.")
    for name in given:
        if name not in others:
            reason = "n is their number" if name == unit else "no random term has them as its units"
            raise DataError(f"units cannot have {name!r}, since {reason}.{suggestion(name, others)}")
    for name in others:
        if name not in given:
            raise DataError(f"The number of units of {name} is missing. Give it as units={{{name!r}: 24}}.")
    return {name: whole_number(f"The number of units of {name}", given[name], least=2) for name in others}


def _dropout(share: Any, within: Sequence[str], conditions: pd.DataFrame) -> Dropout | None:
    """Return the dropout over the first condition that varies within units, or `None` if no unit is lost."""
    if not (lost := share_lost(share)):
        return None
    times = [name for name in within if name in conditions.columns and conditions[name].nunique() > 1]
    if not times:
        raise DataError("dropout happens over time. Name the column of the occasions first in within.")
    return Dropout(times[0], lost)


def _one_of_each_kind(formula: Formula, design: Design) -> pd.DataFrame:
    """Return the design's rows, with stand-ins for all columns that are drawn."""
    frame = design.rows.copy()
    for covariate in design.covariates:
        frame[covariate.name] = covariate.mean + covariate.sd * np.linspace(-1, 1, len(frame))
    for name in formula.columns:
        if name not in frame.columns:
            frame[name] = 1
    return frame


def _trials(formula: Formula, conditions: pd.DataFrame) -> Array:
    """Return each condition's number of binomial trials, which is 1 unless the outcome is `cbind(yes, n - yes)`."""
    if (name := trials_column(formula)) is None:
        return np.ones(len(conditions))
    return np.array([whole_number(f"The trials {name}", float(count)) for count in numbers(conditions, name)], float)


def _require_valid_means(truth: Truth, distribution: Distribution) -> None:
    """Raise a `DataError` if random effects, covariates or offsets would take a mean out of its range."""
    of_covariates = sum((covariate.slope * covariate.sd) ** 2 for covariate in truth.design.covariates)
    if (_MOST_MOVES * np.sqrt(truth.spread**2 + of_covariates) >= distribution.room(truth.predictor)).any():
        invalid = "a probability above 1" if distribution.link == "log" else "a negative mean"
        raise DataError(
            f"Under the {distribution.link} link, these random effects, covariates or offsets would give some rows "
            f"{invalid}. They are on the link's scale: make them smaller, or leave link out."
        )
