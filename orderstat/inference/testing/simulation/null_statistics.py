"""What null simulation computes for each draw: the statistics of a whole test, or that of one step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._arrays import Array
from ....distributions.reference import Reference
from ....language.hypothesis import Hypothesis
from ...estimates import Estimates
from ..computing.statistics import REFITTING_STATISTICS, compute, is_projection
from ..computing.steps import is_equality, step_statistics


def just_below(statistics: Any) -> Any:
    """Return the values from which a draw counts as reaching these statistics.

    They lie lower by the solvers' error, so that a tie counts. Discrete data have many.
    """
    return statistics - 1e-5 * np.abs(statistics) - 1e-6


@dataclass(frozen=True, eq=False)
class NullStatistics(ABC):
    """The statistics to compute for each simulated data set, and the observed values to compare them with."""

    hypothesis: Hypothesis
    name: str
    by_likelihood: bool
    observed: Array
    """The observed statistics, in the order of the columns."""

    @abstractmethod
    def __call__(self, estimates: Estimates, solver: str) -> Array:
        """Return a row of statistics for each draw. It starts with NaN if the draw cannot be analysed."""

    @abstractmethod
    def as_t_ratios(self, simulated: Array) -> Array:
        """Return those columns of the statistics on which a p-value depends, all on the scale of a t ratio."""

    @property
    def needs_search(self) -> bool:
        """Whether a restricted fit is needed that takes more than one projection."""
        return not is_projection(self.hypothesis, self.name)

    @cached_property
    def observed_t_ratios(self) -> Array:
        return self.as_t_ratios(self.observed[None])

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.observed)

    def without_search(self) -> "NullStatistics":
        """Return the statistics with the hypothesis linearised at the estimates, which takes one projection."""
        return replace(self, name="distance")

    def of_margins(self) -> "NullStatistics":
        """Return the linearised statistics for estimates that are the steps' margins, and not the parameters."""
        return replace(self.without_search(), hypothesis=self.hypothesis.in_step_margins())


@dataclass(frozen=True, eq=False)
class OfTests(NullStatistics):
    """A whole test's statistics: type A, type B, any steps, and last the number of binding inequalities."""

    reference: Reference
    steps: Hypothesis | None
    """The steps, with constants that make each 0 under the null; `None` if each gets draws of its own."""

    def __call__(self, estimates: Estimates, solver: str) -> Array:
        both = compute(estimates, self.hypothesis, self.name, self.by_likelihood, solver)
        columns = [self.reference.type_a(both.type_a, both.type_b), both.type_b]
        if self.steps is not None:
            by_step = step_statistics(estimates, self.steps, self.name, self.by_likelihood, solver).statistics
            columns.append(two_sided_for_equalities(self.steps, by_step))
        return np.column_stack([*columns, both.restriction.solution.n_binding])

    def as_t_ratios(self, simulated: Array) -> Array:
        can_fall_short = just_below(self.observed[:2]) > 0
        return np.hstack([np.sqrt(simulated[:, :2][:, can_fall_short]), simulated[:, 2 : len(self.observed)]])

    @property
    def width(self) -> int:
        return len(self.observed) + 1

    def of_margins(self) -> "OfTests":
        margins = self.hypothesis.in_step_margins()
        return replace(self, hypothesis=margins, name="distance", steps=None if self.steps is None else margins)


@dataclass(frozen=True, eq=False)
class OfStep(NullStatistics):
    """The statistic of a single step, in one column."""

    def __call__(self, estimates: Estimates, solver: str) -> Array:
        simulated = self._statistic(estimates, "wald", solver)
        # A statistic has the sign of its t ratio, so one on the other side of 0 from the observed needs no refit.
        same_side = np.flatnonzero(~(simulated[:, 0] * just_below(self.observed) < 0))
        if self.name in REFITTING_STATISTICS and len(same_side):
            simulated[same_side] = self._statistic(estimates.select(same_side), self.name, solver)
        return simulated

    def _statistic(self, estimates: Estimates, name: str, solver: str) -> Array:
        signed = step_statistics(estimates, self.hypothesis, name, self.by_likelihood, solver).statistics
        return two_sided_for_equalities(self.hypothesis, signed)

    def as_t_ratios(self, simulated: Array) -> Array:
        return simulated

    @property
    def needs_search(self) -> bool:
        return self.name in REFITTING_STATISTICS and super().needs_search


def two_sided_for_equalities(hypothesis: Hypothesis, steps: Array) -> Array:
    """Return the steps' statistics, with those of equalities in absolute value."""
    return np.where(is_equality(hypothesis), np.abs(steps), steps)
