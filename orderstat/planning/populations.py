"""The kinds of population, and the analysis that belongs to each."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from ..errors import DataError, quietly
from ..inference.describing.drawing import in_a_sentence
from ..language.extremes import Extreme
from ..language.regions import Union, read_union
from .analysis import Analysis
from .effects import EffectsAnalysis
from .population import Population
from .regression.analysis import RegressionAnalysis
from .regression.population import RegressionPopulation
from .repeated import RepeatedAnalysis, RepeatedPopulation

AnyPopulation: TypeAlias = Population | RepeatedPopulation | RegressionPopulation


def analysis_of(population: AnyPopulation, options: Mapping[str, Any], method: str) -> Analysis:
    """Return the kind of analysis that belongs to a population, with these options.

    The `method` is that of `power`; or `"exact"`, which takes any shortcut but an approximation.
    """
    if isinstance(population, Population):
        return EffectsAnalysis(population, options, method)
    if isinstance(population, RepeatedPopulation):
        return RepeatedAnalysis(population, options, method)
    if isinstance(population, RegressionPopulation):
        return RegressionAnalysis(population, options, method)
    raise DataError(
        f"Expected a Population, not {type(population).__name__}. For a pilot, use Population.from_fit(fit), or for "
        "one with a formula RegressionPopulation.from_fit(fit)."
    )


def study_in_words(population: AnyPopulation, analysis: Analysis, hypothesis: Any) -> dict[str, Any]:
    """Return what the paragraph of a planned study says of its hypothesis, its population and its analysis."""
    model = analysis.ideal._model.covering(hypothesis)
    with quietly():
        extreme = Extreme.read(hypothesis, model.vocabulary)
        regions = Union("", [extreme.chain]) if extreme else read_union(hypothesis, model.vocabulary, model.probe)
    return {
        "statement": in_a_sentence(model, regions.regions[0]) if len(regions.regions) == 1 else regions.label,
        **({"extreme": extreme.shape.kind} if extreme else {}),
        **population._in_words(),
        "methods": model.notes_for_a_paper,
    }
