"""A fit from each group's events and trials."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._options import MOST_PARAMETERS, listing, whole_number
from ...errors import DataError
from ...estimation.abilities import Abilities
from ...estimation.checks.events import few_events
from ...estimation.family import Kind, Option
from ...estimation.names.conditions import Conditions, GroupedVocabulary
from ...frames.columns import VALUE_CODES, Table, as_frame, has_chosen_order, label, numbers, series
from ...inference.fit import Fit, with_cautions
from ...inference.model import Description, Method, Model
from ...inference.observed import Observed
from ...language.compiling import unique_names
from ...language.levels import level
from ...language.vocabulary import Place
from .binomial import Counts, Proportion

ABILITIES = Abilities(Counts.plan, can_permute=True, has_df=False)
OPTIONS = (
    Option("events", Kind.COLUMN, "In a table with a row for each group: the column of events."),
    Option("trials", Kind.COLUMN, "In that table, the column of group sizes."),
    Option("by", Kind.COLUMN, ""),
)
MOST_TRIALS = 10**10


def from_counts(events: Mapping[Any, int] | pd.Series, trials: Mapping[Any, int] | pd.Series) -> Fit:
    """Test hypotheses about the proportions of independent groups. Each label names its group's proportion.

    Restricted estimates maximise the binomial likelihood, also where a group has 0 or 100%.

    Parameters
    ----------
    events, trials : mapping or Series
        By label: the number of events, and the size of the group.

    Returns
    -------
    Fit
        Call its `test`, `estimate`, `bounds` or `compare`; its `names` are what a hypothesis may mention.

    References
    ----------
    - Bartholomew (1959), *Biometrika* 46: the test of an order.
    - Zou and Donner (2008), *Statistics in Medicine* 27: intervals of sums, from each term's limits.

    Examples
    --------
    >>> fit = from_counts({"placebo": 0, "low": 8, "high": 7}, {"placebo": 31, "low": 25, "high": 34})
    >>> fit.restrict("placebo < low < high").params.round(3).tolist()
    [0.0, 0.254, 0.254]
    """
    return _fit(events, trials, "group")


def _fit(events: Any, trials: Any, by: str) -> Fit:
    """Return the fit to the groups' counts, after checking them. `by` is the name of their factor."""
    of_events = _by_label("events", events)
    of_trials = _by_label("trials", trials)
    if odd := [name for name in of_events | of_trials if name not in of_events or name not in of_trials]:
        raise DataError(f"events and trials must have the same labels, but only one has {listing(odd)}.")
    names = list(of_events)
    sizes = np.array([whole_number(f"The trials of {name!r}", of_trials[name], most=MOST_TRIALS) for name in names])
    hits = [
        whole_number(f"The events of {name!r}", of_events[name], 0, size)
        for name, size in zip(names, sizes, strict=True)
    ]
    counts = Counts(np.array(hits, dtype=float), sizes.astype(float))
    methods = ABILITIES.methods(
        maximum_likelihood=True,
        n_parameters=len(names),
        default_statistic="score",
        why_default="The score statistic is the default for proportions; for an order it is Bartholomew's.",
        pools_by_precision=False,
        balanced_root=(np.eye(len(names)) / np.sqrt(4 * sizes.mean())).copy,
    )
    assumption = Method("Each count is binomial, and the groups are independent. Intervals are Wilson's.")
    model = Model(
        _ProportionVocabulary(_with_order(names, events), by),
        counts.estimates(counts.events[None]),
        Description(
            "Proportions",
            int(sizes.sum()),
            [assumption],
            groups={"group": dict(zip(names, sizes.tolist(), strict=True))},
            observed=Observed.of({by: (names, np.arange(len(names)))}, counts.events, "proportion", trials=sizes),
            analysis=f"compared the proportions of {len(names)} groups",
        ),
        methods,
        ABILITIES.simulation(counts, counts.permutations),
        cautions=few_events(
            counts.events, sizes, is_binary=True, check_by="errors='permutation'", wald_fix="Leave statistic out."
        ),
    )
    return Fit(model)


@with_cautions
def from_table(data: Table, *, events: str, trials: str, by: str) -> Fit:
    """Return the fit of `from_counts` to a table with one row for each group."""
    frame = as_frame(data)
    labels = series(frame, by)
    if labels.isna().any():
        raise DataError(
            f"Column {by!r} has no label in data row {labels.isna().argmax() + 1}. Give it one, or remove the row."
        )
    if by in frame.attrs.get(VALUE_CODES, {}):
        labels = labels.cat.as_ordered()
    of_events, of_trials = (pd.Series(numbers(frame, name), index=labels) for name in (events, trials))
    return _fit(of_events, of_trials, label(by))


def _with_order(names: list[str], counts: Any) -> list[str]:
    """Return the labels with their ranks, if the counts' index is a Categorical that declares an order.

    The order of a table's rows does not count, since it may come from the counts themselves.
    """
    dtype = getattr(getattr(counts, "index", None), "dtype", None)
    if not (isinstance(dtype, pd.CategoricalDtype) and has_chosen_order(dtype)):
        return names
    return [level(name, rank=int(code)) for name, code in zip(names, counts.index.codes, strict=True)]


class _ProportionVocabulary(GroupedVocabulary):
    def __init__(self, labels: list[str], by: str) -> None:
        super().__init__(labels, links=[Proportion(index) for index in range(len(labels))])
        self._by = by

    @property
    def conditions(self) -> Conditions:
        return Conditions({self._by: self.parameters}, ())

    def levels(self, text: str) -> tuple[str, list[str], bool]:
        return super().levels(re.sub(r"^group(?=\[|$)", lambda _: self._by, text))

    def mean_at(self, factor: str, label: str) -> str:
        return label

    def locate(self, name: str) -> Place:
        return Place("proportion", {self._by: self.parameters[self._positions[name]]})

    def axis_label(self, outcome: str, names: Any) -> str:
        return "proportion"


def _by_label(option: str, counts: Any) -> dict[str, Any]:
    """Return the counts by their labels as text, and refuse a label that occurs twice."""
    if not isinstance(counts, Mapping | pd.Series) or not 0 < len(counts) <= MOST_PARAMETERS:
        raise DataError(f"{option} must map 1 to {MOST_PARAMETERS:,} labels to counts, as in {{'low': 3, 'high': 8}}.")
    labels = list(map(label, counts.keys()))
    name, rows = Counter(labels).most_common(1)[0]
    if rows > 1:
        raise DataError(
            f"There are {rows} rows of counts for {name!r}, as in a table by two factors. Add up each group's "
            "counts, or give each combination a label of its own."
        )
    return dict(zip(unique_names(labels), (count for _, count in counts.items()), strict=True))
