"""Events out of trials, under four links."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from ..._arrays import Array
from ..options import ROBUST
from .base import OutcomeColumn, Rows, RowWise, bounded_exp, require, require_binary, require_variation


class _Chances(NamedTuple):
    """The logarithms of `p` and of `1 - p`, each with its first derivative and minus its second."""

    event: Rows
    non_event: Rows


def _logit(predictor: Array) -> _Chances:
    """Return the log chances under the logit link, `p = 1 / (1 + exp(-predictor))`."""
    smaller_odds = np.exp(-np.abs(predictor))
    log_larger = -np.log1p(smaller_odds)
    log_p = log_larger + np.minimum(predictor, 0)
    log_q = log_larger - np.maximum(predictor, 0)
    p, q = np.exp(log_p), np.exp(log_q)
    variance = p * q
    return _Chances(Rows(log_p, q, variance), Rows(log_q, -p, variance))


def _probit(predictor: Array) -> _Chances:
    """Return the log chances under the probit link, `p = Phi(predictor)`."""
    log_density = -(predictor**2 + np.log(2 * np.pi)) / 2
    log_p, log_q = special.log_ndtr(predictor), special.log_ndtr(-predictor)
    up, down = np.exp(log_density - log_p), np.exp(log_density - log_q)  # the inverse Mills ratios
    return _Chances(Rows(log_p, up, up * (up + predictor)), Rows(log_q, -down, down * (down - predictor)))


def _cloglog(predictor: Array) -> _Chances:
    """Return the log chances under the complementary log-log link, `p = 1 - exp(-exp(predictor))`."""
    hazard = bounded_exp(predictor)
    p = -np.expm1(-hazard)
    up = hazard * np.exp(-hazard) / p
    return _Chances(Rows(np.log(p), up, up * (up - 1 + hazard)), Rows(-hazard, -hazard, hazard))


def _log(predictor: Array) -> _Chances:
    """Return the log chances under the log link, `p = exp(predictor)`; an event's is NaN unless `p < 1`."""
    is_valid = predictor < 0
    log_p = np.where(is_valid, predictor, -1.0)
    q = -np.expm1(log_p)
    odds = np.exp(log_p) / q
    event = Rows(np.where(is_valid, log_p, np.nan), np.ones_like(q), np.zeros_like(q))
    return _Chances(event, Rows(np.log(q), -odds, odds / q))


_LINKS: dict[str, tuple[Callable[[Array], _Chances], Callable[[float], float]]] = {
    "logit": (_logit, special.logit),
    "probit": (_probit, special.ndtri),
    "cloglog": (_cloglog, lambda p: np.log(-np.log1p(-p))),
    "log": (_log, np.log),
}


@dataclass(frozen=True, eq=False)
class Binomial(RowWise):
    """The binomial family. Its likelihood is that of the single trials, so a table and its rows have the same one."""

    sizes: Array

    name = "binomial"
    title = "Binomial regression"
    outcomes = "binomial outcomes"
    links = tuple(_LINKS)
    ratio_under_log = "risk"
    variances = ("pooled", "quasi", *ROBUST)
    effects_link = "logit"
    has_common_spread = False

    @classmethod
    def of(cls, columns: Sequence[OutcomeColumn], link: str, strata: Array | None = None) -> Self:
        """Return the observed outcome, from a column of 0 and 1, or from counts of events and of non-events."""
        name, events = columns[0]
        sizes = np.ones(len(events))
        if len(columns) == 1:
            fix = "For events out of several trials, write cbind(yes, n - yes)"
            require_binary(columns[0], "family='binomial'", fix)
        else:
            for column, counts in columns:
                rule = f"In cbind(events, non-events), {column!r} must be a count"
                require((counts >= 0) & (counts % 1 == 0), counts, rule)
            sizes = events + columns[1].values
            require(sizes > 0, sizes, "Each row of cbind(events, non-events) needs a trial")
        if events[0] in (0, sizes[0]):
            require_variation(OutcomeColumn(name, events / sizes))
        return cls(events[None], link, sizes)

    @property
    def trials(self) -> Array:
        return self.sizes

    @property
    def fixed_variance(self) -> str | None:
        return "a binomial" if self.sizes.max() > 1 else None

    @property
    def events(self) -> Array:
        return np.asarray(self.y[0])

    def limiting_count(self, frequencies: Array) -> tuple[float, str]:
        return float(min(frequencies @ self.events, frequencies @ (self.sizes - self.events))), "events or non-events"

    def _chances(self, predictor: Array) -> _Chances:
        return _LINKS[self.link][0](predictor)

    def rows(self, predictor: Array, ancillary: Array) -> Rows:
        """Return the binomial log-likelihood `y log p + (n - y) log(1 - p)`, and its derivatives."""
        non_events = self.sizes - self.y
        parts = zip(*self._chances(predictor), strict=True)
        return Rows(*(self.y * of_event + non_events * of_non_event for of_event, of_non_event in parts))

    def working(self, predictor: Array, ancillary: Array) -> tuple[Array, Array]:
        """Return each row's score, and its Fisher information `n p'^2 / (p (1 - p))`."""
        event, non_event = self._chances(predictor)
        score = self.y * event.score + (self.sizes - self.y) * non_event.score
        return score, -self.sizes * event.score * non_event.score

    def start(self, offset: Array, weights: Array) -> tuple[float, Array]:
        """Return the link of the overall share of events, kept from 0 and 1, less the offset; and no thresholds."""
        share = (self.y[0] @ weights + 0.5) / (self.sizes @ weights + 1)
        # Under the log link no row may start at a probability of 1 or more.
        level = _LINKS[self.link][1](share) - (offset.max() if self.link == "log" else offset.mean())
        return float(level), np.zeros((len(self.y), 0))

    def out_of_range(self) -> str | None:
        if self.link != "log":
            return None
        return (
            "The log link has no estimates for these data that give every row a probability below 1, as happens when "
            "a group has only events. Leave link out."
        )

    def draw(self, predictor: Array, ancillary: Array, size: int, rng: np.random.Generator) -> Self:
        p = np.repeat(np.exp(np.nan_to_num(self._chances(predictor).event.loglik)), size, axis=0)
        events = rng.random(p.shape) < p if self.sizes.max() == 1 else rng.binomial(self.sizes.astype(np.int64), p)
        return replace(self, y=events.astype(float))
