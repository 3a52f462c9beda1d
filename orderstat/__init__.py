"""Tests of informative hypotheses: write what you expect, and get p-values that hold their level."""

from . import datasets
from ._version import __version__
from .distributions.mixtures import ChiBarSquare, FBar
from .distributions.weights import Weights, chibar_weights
from .errors import ConvergenceError, DataError, HypothesisError, OrderstatError, OrderstatWarning
from .files.plans import run_plan
from .files.saved import SavedResult, load_result
from .files.tables import read_table
from .inference.benchmark import Benchmark
from .inference.comparison import Comparison, synthesize
from .inference.fit import Fit
from .inference.restricted import Restricted
from .inference.results import TestResult
from .inference.trend import Trend
from .language.compiling import CompiledHypothesis, Constraints, compile_hypothesis
from .models.adapters import from_estimates, from_model, from_statsmodels
from .models.anova import anova
from .models.correlations import fit_correlations
from .models.counts import from_counts
from .models.effects import EffectsFit, fit_effects, from_cell_summaries
from .models.imputed import pool
from .models.linear import fit_linear
from .models.repeated import fit_repeated
from .planning.population import Population
from .planning.power import power, sample_size
from .planning.repeated import RepeatedPopulation
from .planning.results import Power, SampleSize
from .planning.study import simulate_study

__all__ = [
    "Benchmark",
    "ChiBarSquare",
    "Comparison",
    "CompiledHypothesis",
    "Constraints",
    "ConvergenceError",
    "DataError",
    "EffectsFit",
    "FBar",
    "Fit",
    "HypothesisError",
    "OrderstatError",
    "OrderstatWarning",
    "Population",
    "Power",
    "RepeatedPopulation",
    "Restricted",
    "SampleSize",
    "SavedResult",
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
    "simulate_study",
    "synthesize",
]
