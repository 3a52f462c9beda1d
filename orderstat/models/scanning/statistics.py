"""The tests of a chunk of outcomes, by the same arithmetic as `Fit.test`."""

import numpy as np
from scipy import special

from ..._arrays import Array, take
from ...distributions.weights import batch_weights
from ...inference.estimates import Estimates, Scale
from ...inference.estimating.restriction import BATCH
from ...inference.testing.computing.mixing import mixture_pvalues
from ...inference.testing.computing.statistics import compute, reference_for
from ...inference.testing.computing.steps import step_statistics
from ...language.hypothesis import Hypothesis
from .design import Design
from .moderation import Prior
from .regressions import Reason, regressions, unusable

COLUMNS = ("statistic", "pvalue", "type_b", "type_c")


def variances(design: Design, y: Array) -> Array:
    """Return two rows: each outcome's residual variance, and its degrees of freedom."""
    variance_and_df = np.full((2, y.shape[1]), np.nan)
    for batch in regressions(design, y, unusable(y)):
        variance_and_df[:, batch.outcomes] = batch.variance, batch.df
    return variance_and_df


def tests(design: Design, prior: Prior, known: dict[bytes, Array], y: Array) -> tuple[Array, Array, Array]:
    """Return the tests of a chunk of outcomes, the reasons why some have none, and each outcome's number of values.

    The tests are the `COLUMNS` as `(columns, outcomes, hypotheses)`, and the reasons are `(outcomes, hypotheses)`.
    `known` keeps mixing weights from one chunk to the next.
    """
    numbers = np.full((len(COLUMNS), y.shape[1], len(design.hypotheses)), np.nan)
    before_fitting = unusable(y)
    reasons = np.repeat(before_fitting[:, None], len(design.hypotheses), axis=1).astype(np.int8)
    for batch in regressions(design, y, before_fitting):
        variance, df = prior.posterior(batch.variance, batch.df)
        for column, hypothesis in enumerate(batch.design.hypotheses):
            undetermined = np.where(batch.is_determined[column], Reason.NONE, Reason.UNDETERMINED)
            reason = np.where(batch.reason == Reason.NONE, undetermined, batch.reason)
            reasons[batch.outcomes, column] = reason
            if (testable := np.flatnonzero(reason == Reason.NONE)).size:
                estimates = Estimates(
                    batch.theta[testable], take(batch.root, testable), scale=Scale(np.sqrt(variance[testable]))
                )
                numbers[:, batch.outcomes[testable], column] = _test(estimates, hypothesis, df[testable], known)
    return numbers, reasons, len(y) - np.isnan(y).sum(axis=0)


def _test(estimates: Estimates, hypothesis: Hypothesis, df: Array, known: dict[bytes, Array]) -> Array:
    """Return the F-bar statistics and the p-values of types A, B and C, with NaN for a test that does not apply.

    For equalities alone, the first two rows are the classical F statistic and its p-value.
    """
    statistics = compute(estimates, hypothesis, "fbar", by_likelihood=False, solver=BATCH)
    reference = reference_for(estimates, hypothesis, "fbar", df)
    absent = np.full(len(df), np.nan)
    if not hypothesis.n_inequalities:
        classical = reference.tails(statistics.type_b, np.array([hypothesis.rank]))[:, 0]
        return np.array([statistics.type_b / hypothesis.rank, classical, absent, absent])
    weights = batch_weights(statistics.rows, hypothesis.n_equalities, hypothesis.independent, known)
    type_a = mixture_pvalues(statistics.type_a, reference.tails_a(statistics.type_a), weights)
    type_b = mixture_pvalues(statistics.type_b, reference.tails_b(statistics.type_b), weights)
    type_c = absent
    if not hypothesis.n_equalities:
        weakest = (
            step_statistics(estimates, hypothesis, "fbar", by_likelihood=False, solver=BATCH)
            .statistics[:, hypothesis.kept]
            .min(axis=1)
        )
        type_c = special.stdtr(df, -weakest)
    return np.array([statistics.type_a, type_a, type_b, type_c])
