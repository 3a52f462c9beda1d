"""Each comparison of a hypothesis on its own, by the statistic that the whole is tested with."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ...._arrays import Array
from ....errors import ConvergenceError
from ....language.hypothesis import Hypothesis
from ....language.links import has_links, straightened
from ...estimates import Estimates
from ...model import Model
from .statistics import LIKELIHOOD_STATISTICS, REFITTING_STATISTICS, compute, distance_to_poles, uses_df


@dataclass(frozen=True, eq=False)
class Steps:
    """The margin, standard error and statistic of each step, as arrays of `(replications, steps)`."""

    margins: Array
    standard_errors: Array
    statistics: Array
    """The signed square root of the step's own statistic; for a Wald statistic, the t ratio."""
    by_ratio: Array
    """A mask of the steps on whose boundary no fit was found, so that the t ratio stands in."""
    boundary_fits: Mapping[int, Array] = field(default_factory=dict)
    """The maximum-likelihood estimates on the boundaries of those steps whose statistics needed them."""


def step_statistics(estimates: Estimates, hypothesis: Hypothesis, name: str, by_likelihood: bool, solver: str) -> Steps:
    """Return each step's margin, standard error and signed root of the statistic `name`, for each replication."""
    margins, jacobian = hypothesis.written(estimates.theta)
    errors = estimates.standard_errors(jacobian)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = margins / errors
        if has_links(hypothesis.written):
            straight, jacobian = straightened(hypothesis.written)(estimates.theta)
            statistics = straight / estimates.standard_errors(jacobian)
    by_ratio = np.zeros(margins.shape, dtype=bool)
    if name not in REFITTING_STATISTICS:
        return Steps(margins, np.broadcast_to(errors, margins.shape), statistics, by_ratio)
    boundary_fits = {}
    for step in range(margins.shape[1]):
        boundary = hypothesis.as_equalities([step])
        try:
            on_boundary = compute(estimates, boundary, name, by_likelihood, solver)
            squared = on_boundary.type_b
            if name in LIKELIHOOD_STATISTICS:
                boundary_fits[step] = on_boundary.restriction.theta
        except ConvergenceError:
            if boundary.rows.is_linear:  # only a curved boundary can be out of reach
                raise
            squared = np.full(len(estimates), np.nan)
        by_ratio[:, step] = np.isnan(squared)
        squared = np.where(by_ratio[:, step], statistics[:, step] ** 2, squared)
        if name == "profile" and hypothesis.steps[step].relation != "=":
            squared = np.minimum(squared, distance_to_poles(estimates, boundary))
        statistics[:, step] = np.sign(margins[:, step]) * np.sqrt(squared)
    return Steps(margins, np.broadcast_to(errors, margins.shape), statistics, by_ratio, boundary_fits)


def model_steps(model: Model, hypothesis: Hypothesis, name: str) -> Steps:
    """Return the steps' margins, standard errors and statistics in the observed data.

    Where estimates are infinite, margins and errors stay those of the fit, however large.
    """
    if model.estimates.likelihood.at_infinity is None or name not in LIKELIHOOD_STATISTICS:
        return step_statistics(model.estimates, hypothesis, name, model.methods.maximum_likelihood, "auto")
    refitted = step_statistics(model.for_likelihood().estimates, hypothesis, name, by_likelihood=True, solver="auto")
    wald = step_statistics(model.estimates, hypothesis, "wald", by_likelihood=False, solver="auto")
    statistics = np.where(refitted.by_ratio, wald.statistics, refitted.statistics)
    return Steps(wald.margins, wald.standard_errors, statistics, refitted.by_ratio, refitted.boundary_fits)


def step_degrees(estimates: Estimates, hypothesis: Hypothesis, name: str) -> Array:
    """Return each step's degrees of freedom, which are infinite if the statistic takes the variance as known."""
    if not uses_df(estimates, name):
        return np.full((1, len(hypothesis.written)), np.inf)
    return estimates.row_degrees(hypothesis.written(estimates.theta)[1])


def is_equality(hypothesis: Hypothesis) -> Array:
    return np.array([step.relation == "=" for step in hypothesis.steps])


def step_pvalues(hypothesis: Hypothesis, statistics: Array, df: Array) -> Array:
    """Return each step's p-value, which is one-sided for an inequality and two-sided for an equality."""
    two_sided = 2 * special.stdtr(df, -np.abs(statistics))
    return np.asarray(np.where(is_equality(hypothesis), two_sided, special.stdtr(df, -statistics)))
