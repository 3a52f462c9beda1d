"""The residuals of a Cox model with Efron's ties, from sums over its risk sets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._arrays import Array


class _Stratum(NamedTuple):
    """An entry for each event. Efron lets the `k`-th of `d` tied events see the share `1 - k / d` of their risks."""

    rows: Array
    risk: Array
    place: Array
    """Of each row's time among the distinct times."""
    events: Array
    """Their positions among the rows, by time."""
    gone: Array
    """Each event's `k / d`."""
    total: Array
    mean: Array


def _strata(x: Array, predictor: Array, time: Array, events: Array, strata: Array | None) -> Iterator[_Stratum]:
    strata = np.zeros(len(x), dtype=int) if strata is None else strata
    order = np.lexsort((time, strata))
    for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        risk = np.exp(predictor[rows] - predictor[rows].max())
        _, starts, place = np.unique(time[rows], return_index=True, return_inverse=True)
        weighted = np.column_stack([risk, risk[:, None] * x[rows]])
        at_risk = np.cumsum(weighted[::-1], axis=0)[::-1][starts]
        tied = np.add.reduceat(weighted * events[rows, None], starts)
        own = np.flatnonzero(events[rows])
        when = place[own]
        gone = (np.arange(len(own)) - np.searchsorted(when, when)) / np.bincount(when, minlength=1)[when]
        sums = at_risk[when] - gone[:, None] * tied[when]
        yield _Stratum(rows, risk, place, own, gone, sums[:, 0], sums[:, 1:] / sums[:, :1])


def _by_time(own: _Stratum, values: Array) -> Array:
    totals = np.zeros((own.place.max() + 1, values.shape[1]))
    np.add.at(totals, own.place[own.events], values)
    return totals


def _schoenfeld(own: _Stratum, x: Array) -> Array:
    """Each event's covariates, less their mean over its risk set."""
    sums = _by_time(own, np.column_stack([np.ones(len(own.events)), own.mean]))[own.place[own.events]]
    return np.asarray(x[own.rows[own.events]] - sums[:, 1:] / sums[:, :1])


def schoenfeld_residuals(
    x: Array, predictor: Array, time: Array, events: Array, strata: Array | None
) -> tuple[Array, Array]:
    """Of each event, and its time."""
    parts = [(_schoenfeld(own, x), time[own.rows[own.events]]) for own in _strata(x, predictor, time, events, strata)]
    return np.vstack([own for own, _ in parts]), np.concatenate([own for _, own in parts])


def score_residuals(x: Array, predictor: Array, time: Array, events: Array, strata: Array | None) -> Array:
    """Each row's part in the score: its own event, less what it was expected to add while it was at risk."""
    scores = np.zeros_like(x)
    for own in _strata(x, predictor, time, events, strata):
        hazard = np.column_stack([np.ones(len(own.total)), own.mean]) / own.total[:, None]
        exposure = np.cumsum(_by_time(own, hazard), axis=0)[own.place]
        exposure[own.events] -= _by_time(own, hazard * own.gone[:, None])[own.place[own.events]]
        scores[own.rows] = -own.risk[:, None] * (x[own.rows] * exposure[:, :1] - exposure[:, 1:])
        scores[own.rows[own.events]] += _schoenfeld(own, x)
    return scores
