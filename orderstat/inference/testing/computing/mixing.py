"""The covariance of a hypothesis's rows, and the mixing weights and p-values that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._arrays import Array, independent_rows, norms
from ...._options import listing
from ....distributions.weights import Weights, mixing_weights
from ....errors import DataError, HypothesisError
from ....language.hypothesis import Hypothesis
from ...model import Model
from .options import Options


@dataclass(frozen=True, eq=False)
class PValues:
    """A test's p-values, from mixing weights or from null simulation. Each comes with its Monte Carlo error."""

    method: str
    type_a: tuple[float, float]
    type_b: tuple[float, float]
    steps: Array
    step_errors: Array
    weights: Weights
    notes: Sequence[str] = ()
    replaced: int = 0
    null_sample: Array | None = None
    """The first draws of the type A and type B statistics."""


def require_variance(clauses: Sequence[str], has_variance: Array) -> None:
    if not has_variance.all():
        texts = listing(repr(clauses[row]) for row in np.flatnonzero(~has_variance).tolist())
        raise DataError(f"{texts} has a standard error of 0 in this fit, so it cannot be tested. Remove it.")


def whitened_rows(model: Model, hypothesis: Hypothesis) -> tuple[Array, Array]:
    """Return the constraints `c` at the estimates, and a factor `C root` of their covariance `W`.

    A row without variance, or a `W` of too low a rank for a test, is an error.
    """
    values, jacobian = hypothesis.rows.at(model.theta)
    rows = jacobian @ model.root
    has_variance = norms(rows) > 1e-13 * norms(np.abs(jacobian) @ np.abs(model.root))
    require_variance([hypothesis.steps[row].text for row in hypothesis.kept], has_variance)
    is_singular = len(independent_rows(rows[hypothesis.basis], 1e-7)) < hypothesis.rank
    if is_singular:
        if hypothesis.rows.has_operations:
            raise HypothesisError(
                "Near the estimates some nonlinear clauses depend on the others, so no null distribution "
                "applies. Remove the clauses that follow from the rest, or rewrite them as linear ones."
            )
        raise DataError(
            "The estimates in this hypothesis have a singular covariance (too few clusters, or quantities "
            "that determine each other). Test fewer constraints."
        )
    return values, rows


def canonical_weights(
    hypothesis: Hypothesis, cone: Hypothesis, values: Array, rows: Array, options: Options
) -> Weights:
    """Return the cone's mixing weights, from the values and the whitened rows of the hypothesis.

    The rows are sorted by t ratio, so that a seed gives one result for any clause order.
    """
    within = np.array([hypothesis.kept.index(row) for row in cone.kept])
    ratios = np.where(np.arange(len(within)) < cone.n_equalities, -np.inf, (values / norms(rows))[within])
    ordered = rows[within[np.argsort(ratios, kind="stable")]]
    method = options.method.removesuffix("-weights")
    return mixing_weights(
        ordered, cone.n_equalities, method, options.draws, options.rng, options.n_jobs, options.progress
    )


def mixture_pvalues(statistic: Array | float, tails: Array, weights: Array) -> Array:
    """Return the tail probability of a chi-bar-square or F-bar mixture, `sum w_k P(component k >= statistic)`."""
    # The p-value jumps to 1 at 0, so tied estimates must not depend on rounding for their side of it.
    is_zero = statistic < 1e-10
    return np.where(is_zero, 1.0, np.minimum(np.vecdot(tails, weights), 1.0))


def mixture_pvalue(statistic: float, tails: Array, weights: Weights) -> tuple[float, float]:
    """Return the mixture's p-value for one statistic, and the Monte Carlo error that simulated weights give it."""
    pvalue = float(mixture_pvalues(statistic, tails, weights.values))
    if weights.draws is None:
        return pvalue, 0.0
    # One extra count for each face: a weight that was never drawn may still carry a small p-value.
    variance = (tails - pvalue) ** 2 @ (weights.values + 1 / weights.draws)
    return pvalue, float(np.sqrt(variance / weights.draws))
