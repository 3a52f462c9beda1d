"""The options of a test, and the statistic that `"auto"` stands for."""

from dataclasses import dataclass

import numpy as np

from .._batches import Seed, check_seed, check_workers
from .._options import choice, probability, whole_number
from ..distributions.weights import MOST_DRAWS
from ..errors import DataError
from ..language.hypothesis import Hypothesis
from .model import Errors, Model
from .statistics import LIKELIHOOD_STATISTICS, STATISTICS

METHODS = ("auto", "exact", "simulated-weights", "null-simulation")
ERRORS = ("normal", "residuals", "wild")


@dataclass(frozen=True)
class Options:
    statistic: str = "auto"
    method: str = "auto"
    errors: Errors = "normal"
    alpha: float = 0.05
    draws: int | None = None
    rng: Seed = None
    n_jobs: int | None = 1
    progress: bool | None = None

    def __post_init__(self) -> None:
        choice("statistic", self.statistic, STATISTICS)
        choice("method", self.method, METHODS)
        if not callable(self.errors):
            choice("errors", self.errors, ERRORS)
        probability("alpha", self.alpha)
        check_workers(self.n_jobs)
        check_seed(self.rng)
        if self.draws is not None:
            whole_number("draws", self.draws, most=MOST_DRAWS)
            if self.method == "exact":
                raise DataError("method='exact' uses no draws. Leave out draws, or choose a simulation method.")
        if self.errors != "normal" and self.method not in ("auto", "null-simulation"):
            raise DataError(f"method={self.method!r} assumes normal errors. Use method='null-simulation'.")

    @property
    def simulates_null(self) -> bool:
        return self.method == "null-simulation" or self.errors != "normal"


def statistic_for(model: Model, hypothesis: Hypothesis, name: str) -> str:
    """Resolve `"auto"`, and refuse a statistic that the model cannot give."""
    if name == "fbar" and np.isinf(model.estimates.df):
        raise DataError("statistic='fbar' needs residual degrees of freedom, and this fit has none. Use 'wald'.")
    if name in LIKELIHOOD_STATISTICS and model.estimates.likelihood is None:
        raise DataError(f"statistic={name!r} needs a likelihood, but {model.no_likelihood}. Use 'wald'.")
    if name != "auto":
        return name
    if model.default_statistic is not None:
        return model.default_statistic
    # The Wald statistic of a ratio depends on how it is written, and can reject twice too often.
    return wald_statistic(model, hypothesis) if hypothesis.rows.is_polynomial else "profile"


def wald_statistic(model: Model, hypothesis: Hypothesis) -> str:
    """F-bar where the hypothesis has degrees of freedom, and Wald otherwise."""
    df = model.estimates.df
    if model.estimates.df_rule is not None:
        df = model.estimates.degrees(hypothesis.rows(model.estimates.theta)[1][:, hypothesis.basis])[0]
    return "wald" if np.isinf(df) else "fbar"
