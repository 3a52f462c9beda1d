"""Tests of informative hypotheses: write what you expect, and get p-values that hold their level."""

import importlib
from typing import TYPE_CHECKING

from . import datasets
from ._version import __version__
from .distributions.mixtures import ChiBarSquare, FBar
from .distributions.weights import Weights, chibar_weights
from .errors import ConvergenceError, DataError, HypothesisError, OrderstatError, OrderstatWarning
from .inference.comparing.benchmark import Benchmark
from .inference.comparing.comparison import Comparison, synthesize
from .inference.estimating.restricted import Restricted
from .inference.fit import Fit
from .inference.simultaneous.extremes import ExtremeResult
from .inference.simultaneous.trend import Trend
from .inference.testing.results import StepResult, TestPart, TestResult
from .language.compiling import CompiledHypothesis, Constraints, compile_hypothesis

# Models, files and planning are loaded on first use, so that importing a library that builds on this one stays quick.
if TYPE_CHECKING:
    from .files.plans.running import run_plan
    from .files.saved import SavedResult, load_result
    from .files.tables.reading import read_table
    from .models.adapters import from_estimates, from_model, from_statsmodels
    from .models.anova import anova
    from .models.correlations import fit_correlations
    from .models.counts import from_counts
    from .models.effects import EffectsFit, fit_effects, from_cell_summaries
    from .models.imputed import pool
    from .models.linear import fit_linear
    from .models.regression import fit_regression
    from .models.repeated import fit_repeated
    from .models.scanning import Scan, scan
    from .planning.population import Population
    from .planning.power import power, sample_size
    from .planning.regression.population import RegressionPopulation
    from .planning.repeated import RepeatedPopulation
    from .planning.results import Power, SampleSize
    from .planning.study import simulate_study
else:

    def __getattr__(name: str) -> object:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module 'orderstat' has no attribute {name!r}")
        attribute = globals()[name] = getattr(importlib.import_module(_ON_FIRST_USE[name], __name__), name)
        return attribute

    def __dir__() -> list[str]:
        return sorted({*globals(), *_ON_FIRST_USE})


_ON_FIRST_USE = {
    "run_plan": ".files.plans.running",
    "SavedResult": ".files.saved",
    "load_result": ".files.saved",
    "read_table": ".files.tables.reading",
    "from_estimates": ".models.adapters",
    "from_model": ".models.adapters",
    "from_statsmodels": ".models.adapters",
    "anova": ".models.anova",
    "fit_correlations": ".models.correlations",
    "from_counts": ".models.counts",
    "EffectsFit": ".models.effects",
    "fit_effects": ".models.effects",
    "from_cell_summaries": ".models.effects",
    "pool": ".models.imputed",
    "fit_linear": ".models.linear",
    "fit_regression": ".models.regression",
    "fit_repeated": ".models.repeated",
    "Scan": ".models.scanning",
    "scan": ".models.scanning",
    "Population": ".planning.population",
    "power": ".planning.power",
    "sample_size": ".planning.power",
    "RegressionPopulation": ".planning.regression.population",
    "RepeatedPopulation": ".planning.repeated",
    "Power": ".planning.results",
    "SampleSize": ".planning.results",
    "simulate_study": ".planning.study",
}

__all__ = [
    "Benchmark",
    "ChiBarSquare",
    "Comparison",
    "CompiledHypothesis",
    "Constraints",
    "ConvergenceError",
    "DataError",
    "EffectsFit",
    "ExtremeResult",
    "FBar",
    "Fit",
    "HypothesisError",
    "OrderstatError",
    "OrderstatWarning",
    "Population",
    "Power",
    "RegressionPopulation",
    "RepeatedPopulation",
    "Restricted",
    "SampleSize",
    "SavedResult",
    "Scan",
    "StepResult",
    "TestPart",
    "TestResult",
    "Trend",
    "Weights",
    "__version__",
    "anova",
    "chibar_weights",
    "compile_hypothesis",
    "datasets",
    "fit_correlations",
    "fit_effects",
    "fit_linear",
    "fit_regression",
    "fit_repeated",
    "from_cell_summaries",
    "from_counts",
    "from_estimates",
    "from_model",
    "from_statsmodels",
    "load_result",
    "pool",
    "power",
    "read_table",
    "run_plan",
    "sample_size",
    "scan",
    "simulate_study",
    "synthesize",
]
