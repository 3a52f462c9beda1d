"""Warnings that depend on the hypothesis or the statistic. Those about the data alone come when a model is fitted."""

import numpy as np
from scipy import special

from ..._options import listing
from ...errors import Applies, Caution
from ...language.hypothesis import Hypothesis
from ..model import Model
from ..sampling import SamplingPlan
from .computing.options import Options
from .computing.statistics import LIKELIHOOD_STATISTICS, uses_df
from .computing.steps import Steps, is_equality, step_statistics

_FEWEST_FOR_WILD = 12
"""The fewest clusters for a wild bootstrap without a warning. In docs/validation.md ("The default in hard cases") it
holds its level with 12 clusters, and rejects too often with 6."""
_FEWEST_DF_AS_KNOWN = 30
"""The fewest degrees of freedom at which a clustered covariance may be taken as known without a warning. It is the
usual rule of thumb for when t is near to normal."""
_ONE_REPLACED_IN = 20
"""One simulated data set in so many may be replaced without a warning. It is a convention: the messages' 5%."""
_NEARLY_CRITICAL = 0.97
"""The share of the critical value that a step's distance from its curved boundary has to reach. It is a rule of thumb,
just below 1 so that a borderline step gets no warning for a slight curvature."""
_LEVELS = ("mean", "adjusted mean", "expected value", "proportion")
_NOT_FITTED = (
    "Over 5% of the data sets simulated for the test, or for one of its steps, could not be analysed and were "
    "replaced, so those p-values may be too small or too large. Multiply out any ratios, or use method='auto'."
)


def cautions_on(
    model: Model, hypothesis: Hypothesis, name: str, options: Options, df: float, steps: Steps
) -> list[Caution]:
    """Return the cautions on testing by the statistic `name`: a poor approximation, or too few degrees of freedom."""
    estimates = model.estimates
    cautions = [] if name in LIKELIHOOD_STATISTICS else model.cautions_that(Applies.TO_NORMAL)
    if options.simulates_null and not cautions:
        return []
    if name not in LIKELIHOOD_STATISTICS:
        cautions = cautions or model.cautions_that(Applies.TO_WALD)
    if model.description.clusters is not None and not uses_df(estimates, name) and df < _FEWEST_DF_AS_KNOWN:
        text = (
            f"statistic={name!r} takes the covariance as known, but it rests on about {df:.0f} degrees of freedom, "
            "so the p-values are too small. Leave statistic out."
        )
        cautions.append(Caution("few degrees of freedom", text))
    if estimates.df.is_wishart and df - hypothesis.rank + 1 < 1:
        text = (
            f"About {df:.1f} degrees of freedom are too few for {hypothesis.rank} constraints at once, so the joint "
            "p-values are unreliable. Test fewer constraints."
        )
        cautions.append(Caution("few degrees of freedom", text))
    if name in ("fbar", "wald") and hypothesis.rows.has_operations:
        cautions += _curvature(model, hypothesis, options.alpha, steps)
    return cautions


def on_null_of_zeros(model: Model, hypothesis: Hypothesis) -> list[Caution]:
    """Return a caution if the steps can all be equalities only where all their means are 0.

    A band such as `a < b < 1.3 * a` is a cone, but its apex is no null hypothesis that anyone means.
    """
    by_step = [{name for side in step.sides for name in side.names} for step in hypothesis.steps]
    names = set.union(*by_step)
    is_band = hypothesis.is_cone and hypothesis.n_inequalities and hypothesis.rank >= len(names)
    if not is_band or min(map(len, by_step)) < 2 or hypothesis.rows.rhs.any():
        return []
    if any(model.vocabulary.locate(name).quantity not in _LEVELS for name in names):
        return []
    text = (
        "All these steps can be equalities only where the means are 0, so type A tests that, and its support says "
        "nothing about the steps. Use claim='every', or write the band as a ratio, as in 1 < b / a < 1.3."
    )
    return [Caution("null of zeros", text)]


def on_wild_bootstrap(model: Model, options: Options) -> list[Caution]:
    """Return a caution if the wild bootstrap is used with too few clusters."""
    count = model.description.clusters
    if options.errors != "wild" or count is None or count >= _FEWEST_FOR_WILD:
        return []
    text = f"With only {count} clusters, the wild bootstrap can reject nearly twice too often. Leave errors out."
    return [Caution("few units", text)]


def on_replaced_draws(
    plan: SamplingPlan, hypothesis: Hypothesis, options: Options, draws: int, in_test: int, most: int
) -> list[Caution]:
    """Return cautions if over 5% of the simulated data sets could not be analysed and were replaced.

    `in_test` is the number replaced in the whole test's simulation, and `most` the largest in that or any step's.
    """
    texts = []
    if options.errors in ("residuals", "wild") and in_test > draws / _ONE_REPLACED_IN:
        texts.append("The cells are too small to resample, so the p-value may be too small. Use errors='normal'.")
    if most > draws / _ONE_REPLACED_IN and (plan.if_many_replaced or hypothesis.rows.has_operations):
        texts.append(plan.if_many_replaced or _NOT_FITTED)
    return [Caution("replaced draws", text) for text in texts]


def _curvature(model: Model, hypothesis: Hypothesis, alpha: float, steps: Steps) -> list[Caution]:
    """Return a caution if a step is significant by its t ratio, but not by the distance from its curved boundary."""
    critical = -special.ndtri(np.where(is_equality(hypothesis), alpha / 2, alpha))
    significant = np.abs(steps.statistics[0]) >= critical
    if not significant.any():
        return []
    distances = np.abs(
        step_statistics(model.estimates, hypothesis, "profile", by_likelihood=False, solver="batch").statistics[0]
    )
    falls_short = distances < _NEARLY_CRITICAL * critical
    misled = [repr(hypothesis.steps[row].text) for row in np.flatnonzero(significant & falls_short)]
    cause = f"{listing(misled)} is significant only by a linear approximation, which is poor here"
    return [Caution("curvature", f"{cause}. Use statistic='profile'.")] if misled else []
