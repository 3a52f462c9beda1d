"""One way of analysing a population's samples, applied to many replications."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array
from ..errors import DataError, OrderstatError, quietly
from ..inference.describing.drawing import in_a_sentence
from ..inference.estimating.quantities import read_expressions, read_hypothesis
from ..inference.sampling import batch_size
from ..inference.testing.null_simulation import sampler_for
from ..inference.testing.options import Options
from ..language.regions import read_union
from ..models.effects import FAMILY, EffectsFit, Replications, fit_effects
from .decisions import Targets, require_known_options, wald_columns
from .population import Population
from .repeated import RepeatedAnalysis, RepeatedPopulation

_TEST_OPTIONS = ("statistic", "method", "errors", "alpha", "draws", "type_b", "claim")
_ON_MOMENTS = {"group_weights", "covariate_means", "interactions", "estimator", "variance", "randomized"}


def quiet_fit(data: Any, options: Mapping[str, Any]) -> EffectsFit:
    """Warnings about one data set say nothing when thousands are simulated."""
    with quietly():
        return fit_effects(data, **options)


class Analysis:
    """The options are those of `fit_effects` and `Fit.test`, `hypothesis`, and the quantities to `estimate`."""

    def __init__(self, population: Population, options: Mapping[str, Any]) -> None:
        if not isinstance(population, Population):
            raise DataError(
                f"Expected a Population, not {type(population).__name__}. For a pilot, use Population.from_fit(fit)."
            )
        require_known_options(options, (*FAMILY.names, *_TEST_OPTIONS, "hypothesis", "estimate"))
        self.shares = population._cells.shares.reshape(len(population._cells.levels), -1).sum(axis=1)
        self.population = population
        self._fit = {**population._analysis, **{key: options[key] for key in FAMILY.names if key in options}}
        if "group_weights" not in options:  # a new sample always has new covariates
            self._fit.setdefault("covariate_means", "stochastic")
        self._test = {key: options[key] for key in _TEST_OPTIONS if key in options}
        self.options = Options(**self._test)
        self._stated = options.get("hypothesis")
        # A fit to the population itself checks the options, so that a mistake is no "failed replication".
        self.ideal = quiet_fit(population._ideal(), self._fit)
        self.replications = Replications.like(self.ideal)
        changed = {
            key for key, value in self._fit.items() if key not in _ON_MOMENTS and value != population._analysis.get(key)
        }
        self.batched = not (
            changed
            or self._fit["measurement"]
            or self.options.simulates_null
            or self.options.type_b == "conditional"
            or self.options.method == "simulated-weights"
        )
        model = self.ideal._model
        self._by_likelihood = model.methods.maximum_likelihood
        if self.batched:
            model = Replications.model_of(self.ideal)
        default = list(self.ideal.effects.index) if self._stated is None else ()
        hypothesis = None if self._stated is None else read_hypothesis(model, self._stated)
        self.targets = Targets(model, options.get("estimate", default), hypothesis, self.options)
        if not self.targets.width:
            raise DataError(
                "This analysis has no rate to report: "
                "a range together with an equality has no test that can support it."
            )
        named = [rows for rows in (self.targets.rows, hypothesis and hypothesis.written) if rows]
        if self.needs_rows and any(map(Replications.has_effect_sizes, named)):
            self.batched = False  # their errors need the shape of the rows
        if self.options.simulates_null and hypothesis is not None:
            null = hypothesis.null if hypothesis.is_cone else hypothesis
            sampler_for(model, null, model.theta, self.options.errors).plan.check(self.options.errors, False)

    def __getstate__(self) -> dict[str, Any]:
        """Workers do not need the large fit to the population."""
        return {key: value for key, value in vars(self).items() if key != "ideal"}

    @cached_property
    def truth(self) -> Array:
        """The quantities in the population, under its own model and this analysis's choice of weights."""
        if not self.targets.quantities:
            return np.zeros(0)
        own = {**self.population._analysis, "group_weights": self._fit["group_weights"]}
        return np.asarray(quiet_fit(self.population._ideal(), own).estimate(*self.targets.quantities)["estimate"])

    def ideal_by_likelihood(self) -> EffectsFit:
        return quiet_fit(self.population._ideal(), {**self._fit, "estimator": "ml"})

    @property
    def notes(self) -> list[str]:
        settings = self.replications.settings
        return [*settings.describe(self.replications.design), f"The analysis uses variance={settings.variance!r}."]

    @property
    def needs_rows(self) -> bool:
        return not self.batched or self.population._errors != "normal" or self.replications.settings.robust

    def batch(self, n: int) -> int:
        if not self.batched:
            return 25
        return min(2500, batch_size(self.replications.n_parameters**2 + 3 * n * self.needs_rows))

    def replicate(self, n: int, rng: np.random.Generator, size: int) -> Array:
        """A row of `Targets` for each of `size` studies; one that fails is a row of NaN."""
        results = np.full((size, self.targets.width), np.nan)
        if self.batched:
            self._in_a_batch(results, n, rng)
        else:
            # Separate streams, so that every such analysis sees the same data sets.
            for row, own in zip(results, rng.spawn(size), strict=True):
                self._from_rows(row, n, own)
        results[np.isnan(results).any(axis=1)] = np.nan
        return results

    def _in_a_batch(self, results: Array, n: int, rng: np.random.Generator) -> None:
        if self.replications.settings.robust:
            sizes = self.population._sizes(rng, n, len(results))
            columns = np.column_stack(self.population._rows(rng, sizes))
            usable, estimates = self.replications.estimate_robustly(sizes, columns[:, :-1], columns[:, -1])
        else:
            moments = self.population._moments(rng, n, len(results), self.replications.design.centre)
            usable, estimates = self.replications.estimate(moments)
        if estimates is not None:
            results[usable] = self.targets.results(estimates, self._by_likelihood, rng)

    def _from_rows(self, row: Array, n: int, rng: np.random.Generator) -> None:
        count = len(self.targets.quantities)
        alpha = self.options.alpha
        try:
            with quietly():
                fit = fit_effects(self.population.draw(n, rng=rng), **self._fit)
                if count:
                    rows = read_expressions(fit._model, self.targets.quantities)
                    row[: 3 * count] = wald_columns(fit._model.estimates, rows, alpha)[0]
                if self._stated is not None:
                    result = fit.test(self._stated, **self._test, rng=rng, progress=False)
                    parts = [getattr(result, part) for part in self.targets.parts]
                    row[3 * count :] = [np.nan if part is None else part.pvalue <= alpha for part in parts]
        except OrderstatError:
            row[:] = np.nan


AnyPopulation: TypeAlias = Population | RepeatedPopulation
AnyAnalysis: TypeAlias = Analysis | RepeatedAnalysis


def analysis_of(population: AnyPopulation, options: Mapping[str, Any]) -> AnyAnalysis:
    if isinstance(population, RepeatedPopulation):
        return RepeatedAnalysis(population, options)
    return Analysis(population, options)


def study_in_words(population: AnyPopulation, analysis: AnyAnalysis, hypothesis: Any) -> dict[str, Any]:
    """What the paragraph of a planned study says of its hypothesis, its population and its analysis."""
    model = analysis.ideal._model.covering(hypothesis)
    with quietly():
        regions = read_union(hypothesis, model.vocabulary, model.probe)
    return {
        "statement": in_a_sentence(model, regions.regions[0]) if len(regions.regions) == 1 else regions.label,
        **population._in_words(),
        "methods": model.notes_for_a_paper,
    }


@dataclass(frozen=True, kw_only=True)
class Run:
    """How each point of a power curve is computed."""

    alpha: float
    method: str
    draws: int | None
    seed: int
    n_jobs: int | None
    progress: bool | None
    options: dict[str, Any]
    """Those of the analysis."""
