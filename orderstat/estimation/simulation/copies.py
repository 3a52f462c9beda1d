"""Null simulation for a table of frequencies. It resamples single rows, which are written out on demand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._arrays import Array
from ...errors import DataError, quietly
from ...inference.estimates import Estimates
from ...inference.fit import Fit
from ...inference.model import Model, Simulation
from ...inference.sampling import Errors, Sampler, SamplingPlan


@dataclass(frozen=True, eq=False)
class ExpandedRows:
    """A stand-in for the sampler of the expanded table, which is fitted when it is first needed."""

    refit: Callable[[], Fit]

    @cached_property
    def model(self) -> Model:
        with quietly():
            return self.refit()._model

    @property
    def _sampler(self) -> Sampler:
        assert self.model.simulation.sampler is not None
        return self.model.simulation.sampler

    @property
    def plan(self) -> SamplingPlan:
        return self._sampler.plan

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return self._sampler.batch(errors, needs_likelihood)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        return self._sampler.draw(theta, size, errors, rng)

    def permutations(self, jacobian: Array) -> Sampler:
        if self.model.simulation.permutations is None:
            raise DataError("The rows of this model cannot be permuted. Leave errors out.")
        return self.model.simulation.permutations(jacobian)

    def simulating(self, model: Model) -> Model:
        """Return the table's model so that it, and its second opinion, draw as the model of its single rows does."""
        opinion = model.second_opinion
        weaker = opinion.weaker and _WeakerModel(self, opinion.weaker)
        return replace(
            model, simulation=Simulation(self, self.permutations), second_opinion=replace(opinion, weaker=weaker)
        )


@dataclass(frozen=True, eq=False)
class _WeakerModel:
    """A function that builds the table's weaker model, whose draws come from the weaker model of its single rows."""

    copies: ExpandedRows
    of_table: Callable[[], Model]

    def __call__(self) -> Model:
        return ExpandedRows(self._of_rows).simulating(self.of_table())

    def _of_rows(self) -> Fit:
        weaker = self.copies.model.second_opinion.weaker
        assert weaker is not None
        return Fit(weaker())
