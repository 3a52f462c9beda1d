"""Least squares for a chunk of outcomes, each in the rows that it has."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..._arrays import Array, apply, norms
from ...errors import OrderstatError, quietly
from ...frames.columns import LARGEST_VALUE
from ...inference.sampling import batch_size
from .design import Design


class Reason(IntEnum):
    """Why an outcome was not tested."""

    NONE = 0
    EMPTY = 1
    INFINITE = 2
    TOO_FEW = 3
    CONSTANT = 4
    UNDETERMINED = 5


REASONS = {
    Reason.NONE: "",
    Reason.EMPTY: "no values",
    Reason.INFINITE: "infinite or huge values",
    Reason.TOO_FEW: "too few values to estimate a variance",
    Reason.CONSTANT: "constant, or predicted exactly",
    Reason.UNDETERMINED: "no values at a level that the hypothesis needs",
}


@dataclass(frozen=True, eq=False)
class Regressions:
    """The least-squares fits of some outcomes in a chunk. Each array has a row for each of them, or one for all."""

    outcomes: Array
    design: Design
    theta: Array
    root: Array
    """A factor of `(X'X)^-1`."""
    variance: Array
    """The residual variances, with NaN where there is a `reason` not to test."""
    df: Array
    reason: Array
    is_determined: Array
    """Whether an outcome's rows identify all that a hypothesis compares, as `(hypotheses, outcomes)`."""


def regressions(design: Design, y: Array, reasons: Array) -> Iterator[Regressions]:
    """Yield the fits of the outcomes in `y`, which is `(rows, outcomes)`, in batches.

    `reasons` is what `unusable` gives, and an outcome that has one is in no batch.
    """
    is_complete = ~np.isnan(y.sum(axis=0))
    usable = reasons == Reason.NONE
    if (complete := np.flatnonzero(is_complete & usable)).size:
        yield _complete(design, y if len(complete) == y.shape[1] else y[:, complete], complete)
    incomplete = np.flatnonzero(~is_complete & usable)
    size = batch_size(design.x.basis.size)
    for start in range(0, len(incomplete), size):
        chosen = incomplete[start : start + size]
        batch = _incomplete(design, y[:, chosen], chosen)
        yield from _refitted_by_pattern(batch, y) if design.depends_on_rows else [batch]


def unusable(y: Array) -> Array:
    """Return each outcome's `Reason` not to be tested, as far as that shows without a fit: no values, or huge ones."""
    largest = np.fmax(np.fmax.reduce(y, axis=0), -np.fmin.reduce(y, axis=0))
    return np.select([np.isnan(largest), largest > LARGEST_VALUE], [Reason.EMPTY, Reason.INFINITE], Reason.NONE)


def _variance(residuals: Array, y: Array, df: Array) -> tuple[Array, Array]:
    """Return each outcome's residual variance, or NaN; and the `Reason` where there is none."""
    squares = np.einsum("ij,ij->j", residuals, residuals)
    is_exact = squares <= 1e-26 * np.einsum("ij,ij->j", y, y)
    reason = np.select([df < 1, is_exact], [Reason.TOO_FEW, Reason.CONSTANT], Reason.NONE)
    return np.where(reason == Reason.NONE, squares / np.maximum(df, 1), np.nan), reason


def _complete(design: Design, y: Array, outcomes: Array) -> Regressions:
    """Return the fits of outcomes without missing values, which share one decomposition of the design."""
    x = design.x
    coefficients, residuals = x.fit(y)
    df = np.full(len(outcomes), x.df)
    variance, reason = _variance(residuals, y, df)
    is_determined = np.ones((len(design.hypotheses), len(outcomes)), dtype=bool)
    return Regressions(outcomes, design, coefficients.T, x.bread[None], variance, df, reason, is_determined)


def _incomplete(design: Design, y: Array, outcomes: Array) -> Regressions:
    """Return the fits of outcomes with missing values, each in the rows that it has.

    With the design's orthonormal basis `Q`, each outcome's `X'X` is `Q' diag(present) Q`, which may be singular.
    """
    basis = design.x.basis
    present = ~np.isnan(y)
    y = np.where(present, y, 0)
    values, vectors = np.linalg.eigh((present.T[:, None, :] * basis.T) @ basis)
    is_spanned = values > 1e-11
    inverse_root = vectors / np.sqrt(np.where(is_spanned, values, np.inf))[:, None, :]
    coordinates = np.zeros(values.shape)
    residuals = y
    for _ in range(2):  # the second round removes the rounding error that a large mean leaves
        coordinates += apply(inverse_root, apply(inverse_root.mT, residuals.T @ basis))
        residuals = np.where(present, y - basis @ coordinates.T, 0)
    df = present.sum(axis=0) - is_spanned.sum(axis=1)
    variance, reason = _variance(residuals, y, df)

    def is_determined(rows: Array) -> Array:
        lost = norms(rows @ (vectors * ~is_spanned[:, None, :]))
        is_estimable = lost <= 1e-7 * norms(rows)
        return np.asarray(is_estimable.all(axis=1))

    bread = design.x.bread
    determined = np.array([is_determined(hypothesis.written.matrix @ bread) for hypothesis in design.hypotheses])
    return Regressions(outcomes, design, coordinates @ bread.T, bread @ inverse_root, variance, df, reason, determined)


def _refitted_by_pattern(batch: Regressions, y: Array) -> Iterator[Regressions]:
    """Yield the batch's fits with the formula evaluated again for each pattern of missing values, which is slow."""
    patterns, pattern_of = np.unique(~np.isnan(y[:, batch.outcomes].T), axis=0, return_inverse=True)
    for number, present in enumerate(patterns):
        has_pattern = pattern_of.ravel() == number
        outcomes = batch.outcomes[has_pattern]
        is_determined = batch.is_determined[:, has_pattern]
        try:
            with quietly():
                design = batch.design.in_rows(present)
        except OrderstatError:
            design = batch.design
            theta, root, is_determined = batch.theta[has_pattern], batch.root[has_pattern], np.zeros_like(is_determined)
            variance, df, reason = batch.variance[has_pattern], batch.df[has_pattern], batch.reason[has_pattern]
        else:
            refit = _complete(design, y[np.ix_(present, outcomes)], outcomes)
            theta, root, variance, df, reason = refit.theta, refit.root, refit.variance, refit.df, refit.reason
        yield Regressions(outcomes, design, theta, root, variance, df, reason, is_determined)
