"""The options of a test, and the statistic that `"auto"` stands for."""

from dataclasses import dataclass

import numpy as np

from ...._batches import Seed, check_seed, check_workers
from ...._options import choice, probability, whole_number
from ....distributions.weights import MOST_DRAWS
from ....errors import DataError, HypothesisError
from ....language.hypothesis import Hypothesis
from ...model import Model
from ...sampling import Errors
from .statistics import LIKELIHOOD_STATISTICS, STATISTICS

METHODS = ("auto", "exact", "simulated-weights", "null-simulation")
ERRORS = ("normal", "residuals", "wild", "permutation")


@dataclass(frozen=True)
class Options:
    """The validated options of `Fit.test`, which documents each."""

    statistic: str = "auto"
    method: str = "auto"
    errors: Errors = "normal"
    alpha: float = 0.05
    draws: int | None = None
    rng: Seed = None
    n_jobs: int | None = 1
    progress: bool | None = None
    type_b: str = "least-favourable"
    claim: str = "some"

    def __post_init__(self) -> None:
        choice("claim", self.claim, ("some", "every"))
        choice("type_b", self.type_b, ("least-favourable", "conditional"))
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
        if self.type_b == "conditional" and self.simulates_null:
            raise DataError("type_b='conditional' has no null simulation. Leave out type_b, or method and errors.")

    @property
    def simulates_null(self) -> bool:
        return self.method == "null-simulation" or self.errors != "normal"


def check_claim(hypothesis: Hypothesis, claim: str) -> None:
    """Raise an error if every step is to be established, but some are equalities."""
    if claim == "every" and hypothesis.n_equalities:
        raise HypothesisError(
            "claim='every' has to establish each step, and data cannot establish an equality. Write it as a range, "
            "such as abs(a - b) < 0.5, or assume it with given, or leave claim out."
        )


def statistic_for(model: Model, hypothesis: Hypothesis, name: str, *, jointly: bool = True) -> str:
    """Resolve `"auto"`, and refuse a statistic that the model cannot give.

    The rows are tested `jointly`, or one by one.
    """
    df = model.estimates.df
    if name == "fbar" and np.isinf(df.nominal) and not df.depends_on_rows:
        raise DataError("statistic='fbar' needs residual degrees of freedom, and this fit has none. Use 'wald'.")
    if name in LIKELIHOOD_STATISTICS and not model.estimates.has_likelihood:
        raise DataError(f"statistic={name!r} needs a likelihood, but {model.methods.no_likelihood}. Use the default.")
    if name != "auto":
        return name
    if model.methods.default_statistic is not None:
        return model.methods.default_statistic
    # The Wald statistic of a ratio depends on how it is written, and can reject twice too often.
    if not hypothesis.rows.is_polynomial:
        return "profile"
    return wald_statistic(model, hypothesis) if jointly else "fbar"


def wald_statistic(model: Model, hypothesis: Hypothesis) -> str:
    """Return `"fbar"` where the hypothesis, or any of its steps, has degrees of freedom; and otherwise `"wald"`."""
    estimates = model.estimates
    if not estimates.df.depends_on_rows:
        return "wald" if np.isinf(estimates.df.nominal) else "fbar"
    jacobian = hypothesis.rows(estimates.theta)[1]
    one_by_one = [[row] for row in range(jacobian.shape[1])]
    is_asymptotic = all(
        np.isinf(estimates.degrees_of_freedom(jacobian[:, rows])[0]) for rows in [*one_by_one, hypothesis.basis]
    )
    return "wald" if is_asymptotic else "fbar"
