"""What a family needs of its outcome, and whether there are enough events."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._options import listing
from ...errors import Caution, DataError, HypothesisError
from ...estimation.checks.events import few_events
from ...frames.formulas.values import Categories, Column
from ...language.levels import in_order, quoted
from ..linear import FormulaRows

MOST_CATEGORIES = 50


def ordinal_codes(outcome: Column | Categories) -> Array:
    """Numbers stand for themselves, and labels for their places in their order."""
    if isinstance(outcome, Categories):
        categories, name = outcome, "the outcome"
    elif outcome.is_numeric:
        return outcome.numbers.values
    else:
        categories, name = outcome.categories, outcome.name
    if categories.listed:
        return categories.codes.astype(float)
    labels = categories.labels
    if all(getattr(own, "rank", None) is not None for own in labels):
        return np.array([getattr(own, "rank", None) for own in labels], dtype=float)[categories.codes]
    try:
        order = in_order(name, labels)
    except HypothesisError:
        column = outcome.name if isinstance(outcome, Column) else "y"
        raise DataError(
            f"The labels of the ordinal outcome ({listing(labels)}) have no clear order. List them from the lowest to "
            f"the highest, by rearranging C({quoted(column)}, levels={list(map(str, labels))}) in the formula."
        ) from None
    return np.array([order.index(own) for own in labels], dtype=float)[categories.codes]


@dataclass(frozen=True, eq=False)
class Outcome:
    family: str
    y: Array
    """For a binomial table, the events; for a Cox model, the times; for an ordinal one, categories from 0."""
    trials: Array
    frequencies: Array
    offset: Array | None
    events: Array | None = None
    """For a Cox model."""
    strata: Array | None = None

    @classmethod
    def of(cls, data: FormulaRows, family: str) -> "Outcome":
        evaluated = data.evaluated
        formula = evaluated.formula
        name = formula.outcome.name
        y = np.array(evaluated.y)
        trials = np.ones(len(y))
        frequencies = np.ones(len(y)) if data.rows.frequencies is None else data.rows.frequencies
        offset = np.sum([evaluated.numbers(own) for own in formula.offsets], axis=0) if formula.offsets else None
        events = None
        if family == "cox":
            assert formula.second is not None
            events = evaluated.numbers(formula.second)
            _require_binary(events, formula.second.name, "Surv's event")
            _require(y >= 0, y, f"The time {name!r} must not be negative")
            if not events.any():
                raise DataError(
                    f"{formula.second.name!r} has no event in the rows used. 1 marks an event, and 0 censoring."
                )
        elif formula.second is not None:
            others = evaluated.numbers(formula.second)
            for counts, own in ((y, name), (others, formula.second.name)):
                _require(
                    (counts >= 0) & (counts % 1 == 0), counts, f"In cbind(events, non-events), {own!r} must be a count"
                )
            trials = y + others
            _require(trials > 0, trials, "Each row of cbind(events, non-events) needs a trial")
        elif family == "binomial":
            _require_binary(y, name, "family='binomial'")
        elif family in ("poisson", "negative-binomial"):
            _require((y >= 0) & (y % 1 == 0), y, f"family={family!r} needs {name!r} to be a count")
        elif family == "gamma":
            _require(y > 0, y, f"family='gamma' needs {name!r} to be positive")
        elif family == "ordinal":
            y = np.unique(y, return_inverse=True)[1]
            if y.max() >= MOST_CATEGORIES:
                raise DataError(
                    f"{name!r} has {y.max() + 1:,} values, and an ordinal outcome may have {MOST_CATEGORIES}. Merge "
                    f"some, or use a linear regression of rank({name})."
                )
        if family != "cox" and not np.ptp(y / trials) and (family != "binomial" or y[0] in (0, trials[0])):
            raise DataError(f"The outcome {name!r} is the same in all rows used. Check the column.")
        strata = evaluated.units([own.tree for own in formula.strata])[0] if formula.strata else None
        return cls(family, y, trials, frequencies, offset, events, strata)

    @property
    def nobs(self) -> int:
        return round(float(self.frequencies @ self.trials))

    def cautions(self, data: FormulaRows, rank: int) -> list[Caution]:
        if self.family in ("gaussian", "gamma"):
            return []
        sizes = self.frequencies * self.trials
        if self.family == "ordinal":  # the rows outside the most common category
            events = self.frequencies * (self.y != np.bincount(self.y, sizes).argmax())
        else:
            events = self.frequencies * (self.y if self.events is None else self.events)
        is_binary = self.family == "binomial"
        rarer = min(events.sum(), sizes.sum() - events.sum()) if is_binary else events.sum()
        if rarer < max(10, 3 * rank):
            what = {"binomial": "events or non-events", "ordinal": "rows outside the most common category"}
            text = (
                f"There are only {rarer:.0f} {what.get(self.family, 'events')} for {rank} coefficient(s), so estimates "
                "and p-values are unreliable. Use fewer terms, or merge categories."
            )
            return [Caution("few events", text)]
        if (
            self.family not in ("binomial", "poisson")
            or data.rows.clusters is not None
            or data.evaluated.formula.random
        ):
            return []
        wald_fix = "Leave statistic and variance out, to get the score test."
        for own in data.factors.values():
            by_level = (np.bincount(own.codes, each) for each in (events, sizes))
            if found := few_events(
                *by_level, is_binary=is_binary, check_by="method='null-simulation'", wald_fix=wald_fix
            ):
                return found
        return []


def _require(holds: Array, values: Array, rule: str) -> None:
    if not holds.all():
        raise DataError(f"{rule}, but there is the value {values[~holds][0]:g}. Correct or remove such rows.")


def _require_binary(values: Array, name: str, who: str) -> None:
    found = np.unique(values)
    codes = listing(f"{own:g}" for own in found)
    if set(found) <= {0, 1}:
        return
    if len(found) <= 2:
        raise DataError(
            f"{who} needs 1 for an event and 0 otherwise, but {name!r} is coded {codes}. "
            f"Say which is the event, by writing {name} == {found[-1]:g} or {name} == {found[0]:g} in the formula."
        )
    fix = (
        "For events out of several trials, write cbind(yes, n - yes)" if "family" in who else "Compare it with one code"
    )
    raise DataError(f"{who} needs {name!r} to be 0 or 1, but it has the values {codes}. {fix}.")
