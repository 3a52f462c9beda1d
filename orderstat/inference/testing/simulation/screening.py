"""Simulated statistics that are exact only where it matters.

A p-value needs no more than the side of the observed statistic on which each draw lies. So each draw gets an
approximate statistic first, and the exact one only if the approximation's error could change its side.
"""

from contextlib import suppress

import numpy as np

from ...._arrays import Array, as_divisor
from ....solvers.descent import ROUGH_TOLERANCE
from ...estimates import Estimates
from ...estimating.restriction import BATCH, ROUGH
from ...sampling import Errors, Sampler, Unfitted, fitted_in_parts
from .null_statistics import NullStatistics

_ALWAYS_SOLVED = 32
"""The number of draws nearest to each observed statistic that are solved, to show how large the error is there.

This and the next three constants trade time against the chance of a draw on the wrong side. Their joint effect on a
p-value is measured in docs/validation.md ("Screening")."""
_SAFE_GAP = 3
"""The distance from the observed value, in root mean square errors, beyond which a draw stays unfitted."""
_SPREAD_OUT = 16
"""The number of further draws solved at even steps over the distribution, to see whether some cannot be analysed."""
_RARE = 0.01
"""The share of draws that may seem to have no estimates before all are fitted, to find every one of those."""
_SAFE_ROUGH_GAP = 2.5 * ROUGH_TOLERANCE
"""The relative distance from the observed value beyond which a rough solution stands: its error, with room to spare."""


def drawn_statistics(
    statistics: NullStatistics, sampler: Sampler, theta: Array, size: int, errors: Errors, rng: np.random.Generator
) -> tuple[list[Array], int]:
    """Draw data under `theta`, and return the usable draws' statistics in parts, and how many were drawn.

    The parts have a row for each of up to `size` draws.
    """
    unfitted = sampler.plan.unfitted
    # The user's own arithmetic can have poles and kinks, near which no approximation holds.
    if unfitted is None or size <= _ALWAYS_SOLVED or statistics.hypothesis.rows.has_operations:
        parts = [_solved(statistics, estimates) for estimates in sampler.draw(theta, size, errors, rng)]
        return [simulated[_is_usable(simulated)] for simulated in parts], size
    with_spares = size + int(_RARE * size)  # for the few that fail, which would cost far more on their own
    screening = _Screening(statistics, unfitted(theta, with_spares, rng), with_spares)
    simulated = screening.run(statistics.hypothesis.written.at(theta)[1])
    usable = np.flatnonzero(_is_usable(simulated))[:size]
    drawn = int(usable[-1]) + 1 if len(usable) == size else with_spares
    return [simulated[usable]], drawn


def _solved(statistics: NullStatistics, estimates: Estimates) -> Array:
    """Return the statistics of fitted draws.

    Restricted fits that need a search stop early, and only the draws that land close to the observed statistics are
    solved to the end.
    """
    solver = _first_solver(statistics)
    simulated = statistics(estimates, solver)
    if solver == ROUGH and len(close := _too_close_for_rough(statistics, simulated)):
        simulated[close] = statistics(estimates.select(close), BATCH)
    return simulated


class _Approximation:
    """Approximate statistics on the scale of t ratios, and how far they were from those that were then solved."""

    def __init__(self, statistics: NullStatistics, size: int) -> None:
        self._statistics = statistics
        self.ratios = np.full((size, statistics.observed_t_ratios.shape[1]), np.nan)

    def record(self, draws: Array, simulated: Array) -> None:
        self.ratios[draws] = self._statistics.as_t_ratios(simulated)

    @property
    def gaps(self) -> Array:
        """The distance of each draw's approximate statistics from the observed ones."""
        return np.asarray(np.abs(self.ratios - self._statistics.observed_t_ratios))

    @property
    def has_ties(self) -> bool:
        """Whether two draws have the same statistic, other than 0, as in discrete data."""
        ordered = np.sort(self.ratios, axis=0)
        equals_previous = np.diff(ordered, axis=0) < 1e-12
        return bool((equals_previous & (ordered[1:] != 0)).any())

    @property
    def reaches(self) -> Array:
        """Whether each draw's approximate statistics are at least the observed ones."""
        return np.asarray(self.ratios >= self._statistics.observed_t_ratios)

    def is_in_doubt(self, better: Array, safe_gap: float = _SAFE_GAP) -> Array:
        """Mark each draw that lies within `safe_gap` root mean square errors of an observed statistic.

        `better` has the statistics to measure the error by, and NaN where there are none yet.
        """
        errors = self._statistics.as_t_ratios(better) - self.ratios
        errors = errors[np.isfinite(errors).all(axis=1)]
        # Statistics that are 0 either way must not make the error look small.
        mean_square = (errors**2).sum(axis=0) / as_divisor(np.count_nonzero(errors, axis=0))
        safe_gaps = safe_gap * np.sqrt(mean_square) if len(errors) else np.inf
        return np.asarray(~(self.gaps > safe_gaps).all(axis=1))


class _Screening:
    """One batch, in three stages: first-order statistics, then those of the unrestricted fit, then restricted fits.

    Only the draws whose side is still in doubt go on to the next stage.
    """

    def __init__(self, statistics: NullStatistics, draws: Unfitted, size: int) -> None:
        self._statistics = statistics
        self._draws = draws
        self._simulated = np.full((size, statistics.width), np.nan)
        self._is_fitted = np.zeros(size, dtype=bool)
        self._is_solved = np.zeros(size, dtype=bool)
        self._is_suspect = draws.are_suspect
        self._first_order = _Approximation(statistics, size)
        self._unrestricted = _Approximation(statistics, size)

    def run(self, jacobian: Array) -> Array:
        """Return each draw's statistics, from the last stage that it reached."""
        with suppress(np.linalg.LinAlgError):
            self._simulated = self._statistics.of_margins()(self._draws.first_order(jacobian), BATCH)
        self._first_order.record(np.arange(len(self._simulated)), self._simulated)

        solver = _first_solver(self._statistics)
        self._fit(self._always_solved(), solver)
        while len(chosen := self._still_to_fit()):
            self._fit(chosen, solver, only_in_doubt=solver == ROUGH)
        if solver == ROUGH and self._first_order.has_ties:  # then many draws may equal the observed statistic
            self._fit(_too_close_for_rough(self._statistics, self._simulated), BATCH)
        return self._simulated

    def _always_solved(self) -> Array:
        """Return the draws to solve first: suspect or failed ones, the nearest, and some from across the range."""
        ordinary = np.flatnonzero(~self._is_suspect & _is_usable(self._simulated))
        # A statistic of 0 is mostly exact, and so says nothing about the error.
        gaps = np.where(self._first_order.ratios == 0, np.inf, self._first_order.gaps)[ordinary]
        nearest = np.argsort(gaps, axis=0, kind="stable")[:_ALWAYS_SOLVED]
        in_order = np.lexsort(self._simulated[ordinary].T[::-1])
        step = max(len(ordinary) // _SPREAD_OUT, 1)
        is_chosen = np.ones(len(self._simulated), dtype=bool)
        is_chosen[ordinary] = False
        is_chosen[ordinary[np.append(nearest, in_order[step // 2 :: step])]] = True
        return np.flatnonzero(is_chosen)

    def _still_to_fit(self) -> Array:
        """Return the unfitted draws whose side is in doubt; or all unfitted ones, if failures are not rare."""
        is_typical = self._is_fitted & ~self._is_suspect
        failed = ~_is_usable(self._simulated)
        # The suspects are all fitted, and of the others only a sample.
        failed_share = (failed & self._is_suspect).mean() + failed[is_typical].sum() / max(is_typical.sum(), 1)
        if failed_share > _RARE:
            return np.flatnonzero(~self._is_fitted)
        better = np.where(is_typical[:, None], self._simulated, np.nan)
        # The error is estimated anew in each round. A slight rise is not worth another.
        is_settled = self._is_fitted[self._first_order.is_in_doubt(better, 0.8 * _SAFE_GAP)].all()
        return np.flatnonzero(self._first_order.is_in_doubt(better) & ~self._is_fitted & ~is_settled)

    def _fit(self, chosen: Array, solver: str, *, only_in_doubt: bool = False) -> None:
        """Fit the chosen draws, and record their statistics.

        With `only_in_doubt`, a draw gets restricted fits only if its unrestricted fit leaves its side in doubt.
        """
        self._is_fitted[chosen] = True
        self._simulated[chosen] = np.nan
        for draws, estimates in fitted_in_parts(self._draws, chosen):
            if solver == ROUGH:
                self._simulated[draws] = self._statistics.without_search()(estimates, BATCH)
                self._unrestricted.record(draws, self._simulated[draws])
            if only_in_doubt:
                solved = np.where((self._is_solved & ~self._is_suspect)[:, None], self._simulated, np.nan)
                has_changed_side = (self._unrestricted.reaches != self._first_order.reaches).any(axis=1)
                in_doubt = np.flatnonzero((self._unrestricted.is_in_doubt(solved) | has_changed_side)[draws])
                draws = draws[in_doubt]
                estimates = estimates.select(in_doubt)
            if len(draws):
                self._simulated[draws] = self._statistics(estimates, solver)
                self._is_solved[draws] = True


def _first_solver(statistics: NullStatistics) -> str:
    """Return the solver for a first pass, which is the rough one if a search is needed and may safely stop early."""
    # The user's own arithmetic can bend a boundary so sharply that a short step proves nothing.
    return ROUGH if statistics.needs_search and not statistics.hypothesis.rows.has_operations else BATCH


def _too_close_for_rough(statistics: NullStatistics, simulated: Array) -> Array:
    """Return the draws so near to an observed statistic that the rough solver's error could change their side."""
    observed = statistics.observed_t_ratios
    is_close = np.abs(statistics.as_t_ratios(simulated) - observed) <= _SAFE_ROUGH_GAP * (1 + np.abs(observed))
    return np.flatnonzero(is_close.any(axis=1))


def _is_usable(simulated: Array) -> Array:
    """Mark the draws that could be analysed, whose first statistics are finite."""
    return np.asarray(np.isfinite(simulated[:, :2]).all(axis=1))
