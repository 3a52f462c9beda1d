"""Times to an event, by Cox's partial likelihood with Efron's ties."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._arrays import Array, as_divisor
from ...errors import DataError
from ...inference.model import Method
from .base import Derivatives, Fittable, OutcomeColumn, cross_products, require, require_binary
from .intervals import Intervals

_SAME_TIME = 1.5e-8
"""The share of the median time within which times are tied, since they differ by rounding alone."""
_LARGEST_LOG_RISK = 600
"""The size of a centred log risk from which there is no likelihood, so that sums of risks cannot overflow."""


@dataclass(frozen=True, eq=False)
class Survival(Fittable):
    """Cox's model. Times are ranks, `y` at a row's end and `entry` at its start.

    All times of one stratum lie before all of the next.

    A row is at risk after its start, up to and including its end.
    """

    entry: Array
    has_event: Array
    per_stratum: int
    """The number of ranks that each stratum has to itself."""

    name = "cox"
    title = "Cox regression"
    outcomes = "times of events and of censoring"
    links = ("log",)
    ratio_under_log = "hazard"
    variances = ("pooled", "HC0", "HC1")
    has_intercept = False
    has_independent_rows = False
    has_common_spread = False

    @classmethod
    def of(cls, columns: Sequence[OutcomeColumn], link: str, strata: Array | None = None) -> Self:
        """Return the observed outcome, from the columns of `Surv(time, event)` or `Surv(start, stop, event)`."""
        *times, event = columns
        require_binary(event, "Surv's event", "Compare it with one code")
        if len(times) == 1:
            require(times[0].values >= 0, times[0].values, f"The time {times[0].name!r} must not be negative")
        if not event.values.any():
            raise DataError(f"{event.name!r} has no event in the rows used. 1 marks an event, and 0 censoring.")
        ranks = _ranks(np.array([column.values for column in times]))
        entry = ranks[0] if len(times) == 2 else np.zeros_like(ranks[0])
        rule = f"In Surv(start, stop, event), {times[-1].name!r} must be later than {times[0].name!r}"
        require(entry < ranks[-1], times[-1].values, rule)
        per_stratum = int(ranks.max()) + 1
        origin = 0 if strata is None else strata * per_stratum
        return cls((origin + ranks[-1])[None], link, origin + entry, event.values[None] == 1, per_stratum)

    @property
    def events(self) -> Array:
        return np.asarray(self.has_event[0], dtype=float)

    def select(self, which: Array) -> Self:
        if len(self.y) == 1 == len(which):
            return self
        return replace(self, y=self.y[which], has_event=self.has_event[which])

    @cached_property
    def _risk_sets(self) -> "_RiskSets":
        return _RiskSets(self.entry, self.y, self.has_event)

    def derivatives(self, x: Array, predictor: Array, ancillary: Array, weights: Array, *, second: bool) -> Derivatives:
        """Return Cox's log partial likelihood with Efron's ties, and its derivatives by the coefficients."""
        sets = self._risk_sets
        hazards = _Hazards(sets, predictor)
        by_event = hazards.log_risk[sets.event_rows] - np.log(hazards.totals)
        value = np.bincount(sets.event_rows // len(x), by_event, len(predictor))
        information = np.zeros(0)
        if second:  # the sum, over the events, of the covariates' covariance in the risk set
            means = np.zeros((predictor.size, x.shape[1]))
            means[sets.event_rows] = hazards.means(x)
            means = means.reshape(len(predictor), *x.shape)
            information = cross_products(x, hazards.expected) - means.mT @ means
        return Derivatives(value, (self.has_event - hazards.expected) @ x, information)

    def working(self, predictor: Array, ancillary: Array) -> tuple[Array, Array]:
        """Return the martingale residuals, and the expected numbers of events."""
        expected = _Hazards(self._risk_sets, predictor).expected
        return self.has_event - expected, expected

    def row_scores(self, x: Array, predictor: Array, ancillary: Array, weights: Array) -> Array:
        """Return the score residuals: a row's Schoenfeld residual, less what it was expected to add while at risk."""
        sets = self._risk_sets
        hazards = _Hazards(sets, predictor)
        means = hazards.means(x)
        scores = np.stack([hazards.accumulated(mean) for mean in means.T], axis=2) - hazards.expected[..., None] * x
        scores.reshape(-1, x.shape[1])[sets.event_rows] += sets.schoenfeld(x, means)
        return np.asarray(scores)

    def schoenfeld_residuals(self, x: Array, predictor: Array) -> tuple[Array, Array]:
        """Return the Schoenfeld residuals, and the ranks of their events' times.

        An observed event's residual is its covariates less their mean over the risk set.
        """
        sets = self._risk_sets
        return sets.schoenfeld(x, _Hazards(sets, predictor).means(x)), self.y[0, sets.event_rows] % self.per_stratum

    def notes(self, ancillary: Array, variance_factor: float = 1.0) -> list[str]:
        events = f"There are {self.has_event.sum():,} events."
        return [Method(f"{events} Hazards are taken to be proportional, and ties are Efron's.")]

    def draw(self, predictor: Array, ancillary: Array, size: int, rng: np.random.Generator) -> Self:
        """Draw new times for `size` data sets, with events from Breslow's baseline hazard.

        A censored row keeps its time of censoring. One with an event gets a later one, from the hazard of censoring.
        """
        time, has_event = self.y[0], self.has_event[0]
        hazards = _Hazards(self._risk_sets, predictor)
        event = _first_after(self.entry, hazards, rng.exponential(size=(size, len(time))) / hazards.risk)
        of_censoring = _Hazards(_RiskSets(self.entry, self.y, ~self.has_event), np.zeros_like(predictor))
        censoring = _first_after(time - 1, of_censoring, rng.exponential(size=event.shape))
        end_of_stratum = (time // self.per_stratum + 1) * self.per_stratum - 1
        censoring = np.where(has_event, np.minimum(censoring, end_of_stratum), time)
        return replace(self, y=np.minimum(event, censoring), has_event=event <= censoring)


def _ranks(times: Array) -> Array:
    """Return the times' ranks from 1 on, with one rank for times that differ by rounding alone."""
    distinct, places = np.unique(times, return_inverse=True)
    rounding = _SAME_TIME * np.median(distinct - distinct[0]) + 8 * np.spacing(np.abs(distinct[1:]))
    is_later = np.diff(distinct) > rounding
    return np.asarray(np.append(1, 1 + is_later.cumsum())[places].reshape(times.shape))


class _RiskSets:
    """The risk sets of data sets side by side, with a slot for each time at which any of them has an event."""

    def __init__(self, entry: Array, time: Array, has_event: Array) -> None:
        self.times = np.unique(time[has_event])
        size = 1 << len(self.times).bit_length()
        origins = size * np.arange(len(time))[:, None]
        first = (origins + np.searchsorted(self.times, entry, "right")).ravel()
        last = (origins + np.searchsorted(self.times, time, "right") - 1).ravel()
        self.at_risk = Intervals(first, last, size, len(time))
        self.n_slots = size * len(time)
        rows = np.flatnonzero(has_event)
        self.event_rows = rows[np.argsort(last[rows], kind="stable")]
        self.event_slots = last[self.event_rows]
        self.n_tied = np.bincount(self.event_slots, minlength=1)[self.event_slots]
        # Efron lets the k-th of d tied events see the share 1 - k / d of their risks.
        earlier = np.arange(len(rows)) - np.searchsorted(self.event_slots, self.event_slots)
        self.tied_share = earlier / self.n_tied

    def by_slot(self, of_events: Array) -> Array:
        """Return for each slot the sum of the values of its events."""
        return np.bincount(self.event_slots, of_events, self.n_slots)

    def totals(self, values: Array) -> Array:
        """Return for each event the sum of the rows' values over its risk set, with Efron's correction for ties."""
        tied = self.by_slot(values[self.event_rows])
        return np.asarray(self.at_risk.by_slot(values)[self.event_slots] - self.tied_share * tied[self.event_slots])

    def schoenfeld(self, x: Array, means: Array) -> Array:
        """Return each event's covariates less the risk set's `means`, which are averaged over tied events."""
        over_ties = np.column_stack([self.by_slot(mean)[self.event_slots] / self.n_tied for mean in means.T])
        return np.asarray(x[self.event_rows % len(x)] - over_ties)


class _Hazards:
    """The rows' relative risks, and what follows from them over the risk sets."""

    def __init__(self, sets: _RiskSets, predictor: Array) -> None:
        self.sets = sets
        self._shape = predictor.shape
        # Only ratios of risks matter, and about the middle of their range they are furthest from overflow.
        centred = predictor - (predictor.max(axis=1, keepdims=True) + predictor.min(axis=1, keepdims=True)) / 2
        self.log_risk = np.where(np.abs(centred) < _LARGEST_LOG_RISK, centred, np.nan).ravel()
        self.risk = np.exp(self.log_risk)
        self.totals = sets.totals(self.risk)

    def accumulated(self, of_events: Array | float) -> Array:
        """Return for each row the sum of the events' values times its share of their risk sets' total risk."""
        sets = self.sets
        increments = of_events / self.totals
        sums = sets.at_risk.by_row(sets.by_slot(increments))
        sums[sets.event_rows] -= sets.by_slot(sets.tied_share * increments)[sets.event_slots]
        return np.asarray((self.risk * sums).reshape(self._shape))

    @cached_property
    def expected(self) -> Array:
        """Each row's expected number of events, which is its cumulative hazard while at risk."""
        return self.accumulated(1.0)

    def means(self, x: Array) -> Array:
        """Return for each event the covariates' risk-weighted mean over its risk set."""
        risk = self.risk.reshape(self._shape)
        return np.column_stack([self.sets.totals((risk * column).ravel()) / self.totals for column in x.T])


def _first_after(start: Array, hazards: _Hazards, amounts: Array) -> Array:
    """Return the first time after each row's start by which the baseline hazard adds up to its amount.

    If there is none, the time is later than any in the data.
    """
    times = hazards.sets.times
    cumulative = np.append(0, hazards.sets.by_slot(1 / as_divisor(hazards.totals))[: len(times)].cumsum())
    reached = np.searchsorted(cumulative, cumulative[np.searchsorted(times, start, "right")] + amounts, "right")
    return np.asarray(np.append(times, np.iinfo(np.int64).max)[reached - 1])
