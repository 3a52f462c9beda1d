"""From long or wide data to one row for each person."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import MOST_PARAMETERS, listing
from ...errors import DataError
from ...estimation.checks.groups import Sizes, group_sizes
from ...frames.columns import Factor, as_names, factor, label, numbers, series
from ...frames.selection import after_exclusions, complete_rows, require_filled, unit_numbers
from ...inference.model import Method
from ...language.levels import declared
from .layout import Layout

MOST_VALUES = 10**8
"""The largest table of people by occasions that long data may expand to, which takes 800 MB."""


@dataclass(frozen=True, eq=False)
class Study:
    """The people who are kept, with one row for each, and what the report says about them."""

    layout: Layout
    y: Array
    """The outcomes, as `(people, occasions)`."""
    group: Array
    z: Array
    """The centred covariates, as `(people, covariates)`."""
    notes: list[str]
    groups: dict[str, Sizes]
    dropped: int
    """The number of dropped people whom FIML would have kept."""


@dataclass(frozen=True, eq=False)
class _People:
    """The outcomes with one row for each person, before incomplete people are dropped."""

    within: dict[str, list[str]]
    y: Array
    person: Array | None
    """In long data, each row's person; -1 for a row that is not used."""
    notes: list[str]


def read_study(frame: pd.DataFrame, options: Mapping[str, Any]) -> Study:
    """Return the layout and the kept people of long or wide data, given the `options` of `fit_repeated`."""
    outcomes = as_names("outcome", options["outcome"])
    subject = options["subject"]
    between = as_names("between", options["between"])
    continuous = as_names("continuous", options["continuous"])
    within = as_names("within", options["within"]) or ["time"]
    if len(outcomes) > 1:
        people = _from_wide(frame, outcomes, subject, options["within"])
    else:
        people = _from_long(frame, outcomes[0], subject, within, options["missing"], options["replicates"])

    def of_people(name: Any, values: Array) -> Array:
        return values if people.person is None else _person_values(frame, subject, name, values, people)

    factors = {label(name): factor(frame, name) for name in between}
    codes = {name: of_people(name, np.where(coded.codes < 0, np.nan, coded.codes)) for name, coded in factors.items()}
    covariates = {label(name): of_people(name, numbers(frame, name, "name it in between")) for name in continuous}
    keep, note, n_keepable = _kept_people(people, codes | covariates, options["missing"])

    y = people.y[keep]
    kept_factors = {name: (coded.labels, codes[name][keep].astype(int)) for name, coded in factors.items()}
    group, labels, sizes = _crossed_groups(kept_factors, len(y))
    _require_few_parameters((math.prod(map(len, labels.values())) + len(covariates)) * y.shape[1])
    z = np.array([values[keep] for values in covariates.values()]).reshape(len(covariates), len(y)).T
    means = z.mean(axis=0)
    layout = Layout(people.within, labels, dict(zip(covariates, means.tolist(), strict=True)))
    notes = [after_exclusions(frame, note), *people.notes]
    return Study(layout, y, group, z - means, notes, sizes, dropped=n_keepable - len(y))


def _kept_people(people: _People, predictors: Mapping[str, Array], policy: str) -> tuple[Array | slice, str, int]:
    """Return the people whom the `policy` keeps, the note on the others, and the number that FIML would keep."""
    absent = {name: np.isnan(values) for name, values in predictors.items()}
    is_missing = np.isnan(people.y)
    lacks_all = np.asarray(is_missing.all(axis=1))
    could_keep = ~np.logical_or.reduce([lacks_all, *absent.values()])
    if policy == "fiml":
        absent["all occasions"] = lacks_all
    elif is_missing.any():
        absent |= dict(zip(Layout(people.within).occasions, is_missing.T, strict=True))
    keep, note = complete_rows(absent, policy, len(people.y), "people")
    return keep, note, int(could_keep.sum())


def _crossed_groups(
    factors: Mapping[str, tuple[list[str], Array]], n_people: int
) -> tuple[Array, dict[str, list[str]], dict[str, Sizes]]:
    """Return each person's group, and for each factor the labels that occur and the size of every level.

    Each factor comes as its labels and people's codes. The groups cross the labels that occur, the last factor fastest.
    """
    group = np.zeros(n_people, dtype=int)
    present = {}
    sizes = {}
    for name, (labels, codes) in factors.items():
        sizes[name] = group_sizes(labels, codes)
        is_present = np.array([size > 0 for size in sizes[name].values()])
        present[name] = list(compress(labels, is_present))
        group = group * len(present[name]) + (is_present.cumsum() - 1)[codes]
    return group, present, sizes


def _from_wide(frame: pd.DataFrame, outcomes: list[Any], subject: Any, within: Any) -> _People:
    """Read data that have a row for each person, and a column for each occasion."""
    if isinstance(within, Mapping):
        factors = {
            label(name): declared([label(level) for level in as_names(name, levels)]) for name, levels in within.items()
        }
    else:
        factor_name = (as_names("within", within) or ["time"])[0]
        factors = {label(factor_name): declared([label(name) for name in outcomes])}
    if subject is not None:
        person = unit_numbers(frame, subject)
        if (rows := _first_repeat(person)) is not None:
            raise DataError(
                f"{subject} {_quoted_value(frame, subject, rows[0])} is in data rows {rows[0] + 1} and "
                f"{rows[1] + 1}, but wide data have one row for each person. Remove one; for long data, give one "
                "outcome and within."
            )
    return _People(factors, np.column_stack([numbers(frame, name) for name in outcomes]), None, [])


def _from_long(
    frame: pd.DataFrame, outcome: Any, subject: Any, within: list[Any], policy: str, replicates: str | None
) -> _People:
    """Read data that have a row for each person and occasion, or several if `replicates` are to be averaged."""
    values = numbers(frame, outcome)
    person = unit_numbers(frame, subject)
    require_filled(subject, person)
    factors: dict[str, Factor] = {label(name): factor(frame, name) for name in within}
    absent = {subject: person < 0} | {name: coded.codes < 0 for name, coded in factors.items()}
    keep, note = complete_rows(absent, policy, len(frame))
    labels = {name: coded.labels for name, coded in factors.items()}
    count = math.prod(map(len, labels.values()))
    _require_few_parameters(count)
    if count < 2:
        raise DataError(f"{listing(within)} has a single level, so nothing is repeated. Use fit_linear or fit_effects.")

    used = np.full(len(frame), -1)
    used[keep] = person if isinstance(keep, slice) else pd.factorize(person[keep])[0]
    size = int(used.max()) + 1
    if size * count > MOST_VALUES:
        raise DataError(f"{size:,} people at {count:,} occasions exceed the limit of {MOST_VALUES:,}. Merge occasions.")
    cell = np.full(len(frame), -1)
    occasion = np.ravel_multi_index([coded.codes[keep] for coded in factors.values()], list(map(len, labels.values())))
    cell[keep] = used[keep] * count + occasion
    layout = Layout(labels)
    n_rows = (cell >= 0).sum()
    if size == n_rows:
        raise DataError(
            f"No value of {subject!r} occurs twice, so no one was measured twice. Name the column that identifies "
            "people, not one that numbers the rows. If the groups are independent, use fit_linear."
        )
    if replicates is None:
        _refuse_replicates(frame, subject, cell, layout)
    means, trials = _cell_means(values, cell, size * count)
    y = means.reshape(size, -1)
    notes = [] if isinstance(keep, slice) else [note]
    if replicates is not None and trials.any():
        notes.append(_replicates_note(outcome, trials, n_rows))
    if never := [layout.occasions[index] for index in np.flatnonzero(np.isnan(y).all(axis=0))]:
        raise DataError(
            f"No one has a value at {listing(never, 3, '; ')}. Filter it out, or merge the factors into one."
        )
    return _People(labels, y, used, notes)


def _refuse_replicates(frame: pd.DataFrame, subject: Any, cell: Array, layout: Layout) -> None:
    """Refuse two rows in one `cell`, which stands for a person at an occasion."""
    if (rows := _first_repeat(cell)) is not None:
        repeated = layout.occasions[cell[rows[0]] % len(layout.occasions)]
        raise DataError(
            f"{subject} {_quoted_value(frame, subject, rows[0])} has {repeated} twice, in data rows "
            f"{rows[0] + 1} and {rows[1] + 1}. For trials, use replicates='mean'. Otherwise remove one, add the factor "
            f"that tells them apart to within, or give each person their own {subject}."
        )


def _cell_means(values: Array, cell: Array, n_cells: int) -> tuple[Array, Array]:
    """Return the mean of each cell's values, NaN if it has none, and their number. A negative `cell` is left out."""
    is_seen = (cell >= 0) & ~np.isnan(values)
    trials = np.bincount(cell[is_seen], minlength=n_cells)
    sums = np.bincount(cell[is_seen], values[is_seen], n_cells)
    return sums / np.where(trials, trials, np.nan), trials


def _replicates_note(outcome: Any, trials: Array, n_rows: int) -> Method:
    """Return the report's sentence on how many `trials` each mean has, and how many of the rows had no value."""
    return Method(
        f"Each value is the mean of a person's rows at one occasion ({trials[trials > 0].min():,} to "
        f"{trials.max():,} rows); {n_rows - trials.sum():,} rows had no {outcome}."
    )


def _person_values(frame: pd.DataFrame, subject: Any, name: Any, values: Array, people: _People) -> Array:
    """Return each person's value in a column of long data. It may be blank in some of their rows, but not change."""
    assert people.person is not None
    rows = np.flatnonzero((people.person >= 0) & ~np.isnan(values))
    by_person = np.full(len(people.y), np.nan)
    by_person[people.person[rows]] = values[rows]
    if (wrong := rows[by_person[people.person[rows]] != values[rows]]).size:
        raise DataError(
            f"{name} changes within {subject} {_quoted_value(frame, subject, wrong[0])} (data row {wrong[0] + 1}). "
            "Use one value for each person, such as the baseline; or fit a mixed model and use from_statsmodels."
        )
    return by_person


def _first_repeat(codes: Array) -> Array | None:
    """Return the first two rows that have the same code, or `None` if none do. A negative code stands for none."""
    counts = np.bincount(codes + 1)
    counts[0] = 0
    repeated = np.flatnonzero(counts[codes + 1] > 1)
    return np.flatnonzero(codes == codes[repeated[0]])[:2] if len(repeated) else None


def _quoted_value(frame: pd.DataFrame, name: Any, row: int) -> str:
    """Return a column's value in one row, quoted for a message."""
    return repr(label(series(frame, name).iloc[row]))


def _require_few_parameters(parameters: int) -> None:
    """Refuse more means and slopes than a model may have."""
    if parameters > MOST_PARAMETERS:
        raise DataError(
            f"The model has {parameters:,} means and slopes; the limit is {MOST_PARAMETERS:,}. "
            "Use fewer occasions or groups."
        )
