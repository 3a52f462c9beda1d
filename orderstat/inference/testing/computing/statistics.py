"""The type A and type B statistics, for the observed data and for simulated batches alike.

Equation numbers are those of Keck, Mayer and Rosseel (2021).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._arrays import Array, apply, as_divisor, lower_inverse, norms, triangular
from ....distributions.reference import PerlmanReference, Reference
from ....errors import ConvergenceError
from ....language.expressions import Rows
from ....language.hypothesis import Hypothesis
from ....solvers.kkt import SAME_LOSS
from ...estimates import PEAK_TOLERANCE, Estimates, LogLikelihood
from ...estimating.restriction import BATCH_SOLVERS, Restriction, project, restrict

STATISTICS = ("auto", "fbar", "wald", "distance", "profile", "lr", "score")
LIKELIHOOD_STATISTICS = ("lr", "score")
REFITTING_STATISTICS = ("profile", *LIKELIHOOD_STATISTICS)
"""The statistics that need a fit on the boundary of the hypothesis."""


@dataclass(frozen=True, eq=False)
class Statistics:
    """The type A and type B statistics of each replication, and the restricted fit behind them."""

    type_a: Array
    """The type A statistics, which are 0 where the hypothesis has no type A test."""
    type_b: Array
    """The type B statistics; for equalities alone, the classical statistic on the chi-square scale."""
    find_rows: Callable[[], Array]
    restriction: Restriction

    @cached_property
    def rows(self) -> Array:
        """The whitened Jacobian, whose covariance gives the mixing weights. Null simulation does without it."""
        return self.find_rows()


def quadratic_form(values: Array, rows: Array) -> Array:
    """Return the Wald statistic `c' W^-1 c` for `W = rows rows'`, without forming `W`; NaN where that is singular."""
    lengths = as_divisor(norms(rows))
    triangle = triangular((rows / lengths[..., None]).mT).mT
    regular = np.abs(triangle.diagonal(axis1=1, axis2=2)).min(axis=1) > 1e-12
    if not regular.all():
        triangle = np.where(regular[:, None, None], triangle, np.eye(rows.shape[1]))
    inverse = lower_inverse(triangle)
    return np.where(regular, norms(apply(inverse, values / lengths)) ** 2, np.nan)


def uses_df(estimates: Estimates, name: str) -> bool:
    """Return whether the statistic's reference distribution allows for the estimated variance."""
    return name != "wald" and (name not in LIKELIHOOD_STATISTICS or estimates.likelihood.is_quasi)


def reference_for(estimates: Estimates, cone: Hypothesis, name: str, df: Any) -> Reference:
    """Return the null distribution: chi-bar-square, F-bar or, for an estimated covariance, Perlman's (1969)."""
    if not uses_df(estimates, name):
        return Reference(np.inf, cone.rank, cone.n_equalities)
    is_perlman = estimates.df.is_wishart and cone.rank > 1 and np.isfinite(df).all()
    if is_perlman:
        return PerlmanReference(df, cone.rank, cone.n_equalities, estimates.df.nominal)
    return Reference(df, cone.rank, cone.n_equalities)


def is_projection(hypothesis: Hypothesis, name: str) -> bool:
    """Return whether the statistic needs no more than one projection of the estimated rows."""
    linear = hypothesis.rows.is_linear_in_each_replication
    if name == "profile":
        return linear
    return name == "distance" or (name in ("fbar", "wald") and (linear or not hypothesis.n_inequalities))


def compute(estimates: Estimates, hypothesis: Hypothesis, name: str, by_likelihood: bool, solver: str) -> Statistics:
    """Return the type A and type B statistics of the kind `name` for each replication; NaN where a fit fails."""
    if is_projection(hypothesis, name):
        return _by_projection(estimates, hypothesis, solver)
    if name in LIKELIHOOD_STATISTICS:
        return _by_likelihood(estimates.dense(), hypothesis, name, solver)
    if name == "profile":
        return _by_profile(estimates.dense(), hypothesis, solver)
    return _by_restriction(estimates.dense(), hypothesis, by_likelihood, solver)


def _or_unrestricted(theta: Array, estimates: Estimates, failed: Array) -> Array:
    """Return `theta` with the unrestricted estimates for failed fits, so that the whole batch can be evaluated."""
    return np.where(failed[:, None], estimates.theta, theta)


def _by_restriction(estimates: Estimates, hypothesis: Hypothesis, by_likelihood: bool, solver: str) -> Statistics:
    """Return the generalised Wald statistics of nonlinear rows.

    Type A is equation 24: the Wald statistic of the rows at the restricted estimates, with their Jacobian there. Type B
    is the squared distance of those estimates from the unrestricted ones.
    """
    restriction = restrict(estimates, hypothesis, by_likelihood, solver)
    failed = np.isnan(restriction.distance)
    values, jacobian = hypothesis.rows(_or_unrestricted(restriction.theta, estimates, failed))
    rows = jacobian @ estimates.root
    type_a = _type_a(values, rows, restriction.solution.active, hypothesis)
    return Statistics(np.where(failed, np.nan, type_a), restriction.distance, lambda: rows, restriction)


def _by_profile(estimates: Estimates, hypothesis: Hypothesis, solver: str) -> Statistics:
    """Return the profile statistics `A = D(null) - D(restricted)` and `B = D(restricted)`.

    `D` is the Wald distance from the unrestricted estimates. For a ratio, this is Fieller's test.
    """
    restriction = restrict(estimates, hypothesis, by_likelihood=False, solver=solver)
    nearest = restriction
    type_a = np.zeros(len(estimates))
    if _has_type_a(hypothesis):
        nearest = restrict(estimates, hypothesis.null, by_likelihood=False, solver=solver)
        type_a = np.maximum(nearest.distance - restriction.distance, 0)
        type_a = np.where(restriction.solution.active.all(axis=1), 0, type_a)
        if len(hypothesis.kept) == 1:
            type_a = np.minimum(type_a, distance_to_poles(estimates, hypothesis))
    theta = _or_unrestricted(nearest.theta, estimates, np.isnan(nearest.distance))
    type_b = restriction.distance
    if not hypothesis.n_equalities:
        type_b = np.minimum(type_b, distance_to_poles(estimates, hypothesis))
    return Statistics(type_a, type_b, lambda: hypothesis.rows(theta)[1] @ estimates.root, restriction)


def distance_to_poles(estimates: Estimates, hypothesis: Hypothesis) -> Array:
    """Return the smallest squared t ratio of a denominator. Where that changes sign, so does an inequality."""
    if not (denominators := hypothesis.rows.denominators):
        return np.full(len(estimates), np.inf)
    values, jacobian = Rows.of(denominators)(estimates.theta)
    with np.errstate(divide="ignore"):
        return np.asarray(((values / estimates.standard_errors(jacobian)) ** 2).min(axis=1))


def _by_likelihood(
    estimates: Estimates, hypothesis: Hypothesis, name: str, solver: str, *, may_retry: bool = True
) -> Statistics:
    """Return the likelihood ratio or score statistics of types A and B, from restricted maximum-likelihood fits."""
    restriction = restrict(estimates, hypothesis, by_likelihood=True, solver=solver)
    failed = np.isnan(restriction.distance)
    theta = _or_unrestricted(restriction.theta, estimates, failed)
    type_a = np.zeros(len(estimates))
    type_b = np.zeros(len(estimates))

    if len(moved := np.flatnonzero(restriction.distance > 0)):
        violating = estimates.select(moved)
        restricted = theta[moved]
        type_b[moved] = (
            _likelihood_ratio(violating, violating.theta, restricted, solver)
            if name == "lr"
            else _rao(violating, restricted, solver)
        )

    # Where every row binds, the restricted fit is the null fit.
    is_apart = ~restriction.solution.active.all(axis=1) & ~failed
    if _has_type_a(hypothesis) and len(apart := np.flatnonzero(is_apart)):
        off_null = estimates.select(apart)
        null = restrict(off_null, hypothesis.null, by_likelihood=True, solver=solver).theta
        failed[apart] = np.isnan(null).any(axis=1)
        null = _or_unrestricted(null, off_null, failed[apart])
        if may_retry and solver not in BATCH_SOLVERS and _is_local(estimates, hypothesis, theta, null):
            from_null = replace(estimates, likelihood=replace(estimates.likelihood, start=null))
            return _by_likelihood(from_null, hypothesis, name, solver, may_retry=False)
        if name == "lr":
            type_a[apart] = _likelihood_ratio(off_null, theta[apart], null, solver)
        else:
            type_a[apart] = _one_sided_score(off_null, hypothesis, null, solver)
    type_a[failed] = type_b[failed] = np.nan
    return Statistics(type_a, type_b, lambda: hypothesis.rows(theta)[1] @ estimates.root, restriction)


def _is_local(estimates: Estimates, hypothesis: Hypothesis, theta: Array, null: Array) -> bool:
    """Return whether the null fit beats the restricted one, which then is a local optimum on curved constraints."""
    if hypothesis.rows.is_linear:
        return False
    at_null, at_theta = (_likelihood(estimates).evaluate(point, np.arange(1))[0][0] for point in (null, theta))
    return bool(at_null > at_theta + SAME_LOSS)


def _has_type_a(hypothesis: Hypothesis) -> bool:
    return hypothesis.is_cone and hypothesis.n_inequalities > 0


def _type_a(values: Array, rows: Array, active: Array, hypothesis: Hypothesis) -> Array:
    """Return the type A statistic `c' W^-1 c` for the restricted rows `c`, or 0 if there is no type A test."""
    if not _has_type_a(hypothesis):
        return np.zeros(len(values))
    # A binding row is 0 by definition; its rounding error must not turn p = 1 into p = 1/2.
    return quadratic_form(np.where(active, 0, values)[:, hypothesis.basis], rows[:, hypothesis.basis])


def _by_projection(estimates: Estimates, hypothesis: Hypothesis, solver: str) -> Statistics:
    """Return F-bar, the generalised Wald statistic (equations 19 and 20) or the distance statistic, by projection."""
    values, jacobian = hypothesis.rows(estimates.theta)
    root, scale = estimates.root_for(jacobian)
    values = values / scale
    rows = jacobian @ root
    solution = project(rows, values, hypothesis, solver)
    type_a = _type_a(values + apply(rows, solution.point), rows, solution.active, hypothesis)
    theta = estimates.theta + apply(root, solution.point) * scale
    distance = norms(solution.point) ** 2
    return Statistics(type_a, distance, lambda: rows, Restriction(theta, distance, solution))


def _likelihood(estimates: Estimates) -> LogLikelihood:
    assert estimates.likelihood.function is not None
    return estimates.likelihood.function


def _likelihood_ratio(estimates: Estimates, freer: Array, stricter: Array, solver: str) -> Array:
    """Return the likelihood ratio statistic `2 (l(freer) - l(stricter))`.

    Type A compares the restricted fit with the null fit, and type B the unrestricted fit with the restricted one.
    """
    replications = np.arange(len(estimates))
    higher, lower = (_likelihood(estimates).evaluate(theta, replications)[0] for theta in (freer, stricter))
    if solver not in BATCH_SOLVERS and (higher - lower).min() < -PEAK_TOLERANCE:
        raise ConvergenceError(
            "A restricted fit has a higher likelihood than a less restricted one, so that one is not at its "
            "maximum. Refit the model with a stricter tolerance, or use statistic='wald'."
        )
    return np.asarray(np.maximum(2 * (higher - lower), 0))


def _rao(estimates: Estimates, theta: Array, solver: str) -> Array:
    """Return Rao's score statistic `s' I^-1 s`, for the score `s` and the information `I` at `theta`."""
    no_rows = np.zeros((1, 0, theta.shape[1]))
    return norms(_standardised(estimates, theta, no_rows, solver)[0]) ** 2


def _one_sided_score(estimates: Estimates, hypothesis: Hypothesis, null: Array, solver: str) -> Array:
    """Return the type A score statistic: the distance statistic of one scoring step from the null fit."""
    score, rows = _standardised(estimates, null, hypothesis.rows(null)[1], solver)
    values = apply(rows, score)  # the rows after the step I^-1 s
    solution = project(rows, values, hypothesis, solver)
    return _type_a(values + apply(rows, solution.point), rows, solution.active, hypothesis)


def _standardised(estimates: Estimates, theta: Array, jacobian: Array, solver: str) -> tuple[Array, Array]:
    """Return `s' L` and `jacobian L`, for the score `s` at `theta` and a factor `L` of the inverse information."""
    likelihood = _likelihood(estimates)
    replications = np.arange(len(theta))
    score = likelihood.evaluate(theta, replications)[1]
    jacobian = np.broadcast_to(jacobian, (len(theta), *jacobian.shape[1:]))
    rows = np.concatenate([score[:, None], jacobian], axis=1) @ estimates.root
    if not estimates.likelihood.has_fixed_information:
        rows = _times_inverse_factor(rows, likelihood.information(theta, estimates.root, replications), solver)
    return rows[:, 0], rows[:, 1:]


def _times_inverse_factor(rows: Array, information: Array, solver: str) -> Array:
    """Return `rows L` with `L L' = I^-1`, for the whitened information `I`.

    A direction without information stays fixed.
    """
    size = information.shape[1]
    # The Cholesky factor of [[I, rows'], [rows, D]] has `rows L` in its corner, for any large enough D.
    bordered = np.zeros((len(rows), size + rows.shape[1], size + rows.shape[1]))
    bordered[:, :size, :size] = information
    bordered[:, size:, :size] = rows
    bordered[:, size:, size:] = 1e200 * np.eye(rows.shape[1])
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(bordered)
        is_well_conditioned = np.einsum("bii->bi", factor).min() > 1e-3
        if is_well_conditioned:
            return np.asarray(factor[:, size:, :size])
    values, vectors = np.linalg.eigh(information)
    is_indefinite = values.min(initial=0) < -1e-8
    if solver not in BATCH_SOLVERS and is_indefinite:
        raise ConvergenceError(
            "The information matrix is not positive definite at the restricted estimates, so the score "
            "statistic does not exist. Use statistic='lr'."
        )
    has_information = values > 1e-10
    return np.asarray(rows @ (vectors / np.sqrt(np.where(has_information, values, np.inf))[:, None, :]))
