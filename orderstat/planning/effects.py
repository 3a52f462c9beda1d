"""The analysis of a `Population`, by `fit_effects`."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..errors import quietly
from ..inference.model import Model
from ..inference.sampling import batch_size
from ..inference.testing.simulation.null_simulation import sampler_for
from ..models.effects import FAMILY, EffectsFit, Replications, fit_effects
from .allocation import MOST_ROWS
from .analysis import ONE_BY_ONE, Analysis, Workload
from .population import Population

_ON_MOMENTS = {"group_weights", "covariate_means", "interactions", "estimator", "variance", "randomized"}
"""The options of `fit_effects` that may differ from the population's while only the cells' moments are drawn."""


def quiet_fit(data: Any, options: Mapping[str, Any]) -> EffectsFit:
    """Call `fit_effects` without warnings, which say nothing when thousands of data sets are simulated."""
    with quietly():
        return fit_effects(data, **options)


class EffectsAnalysis(Analysis):
    """The analysis of a `Population`'s samples by `fit_effects`.

    Most analyses need only the cells' moments, which are drawn for a batch of studies at once.
    """

    def __init__(self, population: Population, options: Mapping[str, Any], method: str) -> None:
        super().__init__(population, options, FAMILY.names)
        self.shares = population._cells.shares.reshape(len(population._cells.levels), -1).sum(axis=1)
        self._population = population
        self._fit = {**population._analysis, **self._fit}
        if "group_weights" not in options:  # a new sample always has new covariates
            self._fit.setdefault("covariate_means", "stochastic")
        # A fit to the population itself checks the options, so that a mistake is no "failed replication".
        self.ideal = ideal = quiet_fit(population._ideal(), self._fit)
        self._replications = Replications.like(ideal)
        settings = self._replications.settings
        self.notes = [
            *settings.describe(self._replications.design),
            f"The analysis uses variance={settings.variance!r}.",
        ]

        needs_whole_fits = self._changes_model or self._fit["measurement"] or method == "refit"
        self._is_batched = self._can_test_a_batch and not needs_whole_fits
        model = Replications.model_of(ideal) if self._is_batched else ideal._model
        self.targets = self._targets_in(model, list(ideal.effects.index))
        if self._needs_rows and self._mentions_effect_sizes:
            self._is_batched = False  # their errors need the shape of the rows
        if self.options.simulates_null:
            self._check_null_simulation(model)
        self.most_observations = 10**5 if self._needs_rows else MOST_ROWS

    @property
    def _changes_model(self) -> bool:
        """Whether an option differs from the population's in a way that the cells' moments cannot follow."""
        matching = self._population._analysis
        changed = [key for key, value in self._fit.items() if key not in _ON_MOMENTS and value != matching.get(key)]
        return bool(changed)

    @property
    def _mentions_effect_sizes(self) -> bool:
        """Whether a quantity to estimate, or the hypothesis, has an effect size in it."""
        hypothesis = self.targets.hypothesis
        written = None if hypothesis is None else hypothesis.written
        return any(Replications.has_effect_sizes(rows) for rows in (self.targets.rows, written) if rows)

    def _check_null_simulation(self, model: Model) -> None:
        """Raise if the model cannot simulate the hypothesis's null with the chosen errors."""
        if (hypothesis := self.targets.hypothesis) is not None:
            null = hypothesis.null if hypothesis.is_cone else hypothesis
            sampler_for(model, null, model.theta, self.options.errors).plan.check(
                self.options.errors, needs_likelihood=False
            )

    @cached_property
    def truth(self) -> Array:
        """The quantities in the population, under its own model and this analysis's choice of weights."""
        if not self.targets.quantities:
            return np.zeros(0)
        options = {**self._population._analysis, "group_weights": self._fit["group_weights"]}
        return np.asarray(quiet_fit(self._population._ideal(), options).estimate(*self.targets.quantities)["estimate"])

    def ideal_by_likelihood(self) -> EffectsFit:
        return quiet_fit(self._population._ideal(), {**self._fit, "estimator": "ml"})

    @property
    def _needs_rows(self) -> bool:
        """Whether each study's rows must be drawn, rather than only its cells' moments."""
        return not self._is_batched or self._population._errors != "normal" or self._replications.settings.robust

    def workload(self, n: int) -> Workload:
        """Return batches as large as memory allows for each study's covariance and any rows; or single fits."""
        if not self._is_batched:
            return ONE_BY_ONE
        numbers_per_study = self._replications.n_parameters**2 + (3 * n if self._needs_rows else 0)
        return Workload(min(2500, batch_size(numbers_per_study)), 10_000)

    def _fitted(self, data: pd.DataFrame) -> EffectsFit:
        return fit_effects(data, **self._fit)

    def _in_batches(self, n: int, rng: np.random.Generator, size: int) -> Iterator[tuple[Array, Array]]:
        population, replications = self._population, self._replications
        if replications.settings.robust:
            sizes = population._sizes(rng, n, size)
            columns = np.column_stack(population._rows(rng, sizes))
            usable, estimates = replications.estimate_robustly(sizes, columns[:, :-1], columns[:, -1])
        else:
            usable, estimates = replications.estimate(population._moments(rng, n, size, replications.design.centre))
        if estimates is not None:
            yield usable, self.targets.results(estimates, rng)
