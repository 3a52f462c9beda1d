"""Permutation tests. Rows are shuffled within the blocks that the null hypothesis gives one distribution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._arrays import Array, as_divisor, independent_rows, norms
from ...errors import DataError
from ...inference.estimates import Estimates
from ...inference.sampling import Errors, SamplingPlan

NOT_EXCHANGEABLE = (
    "errors='permutation' needs a null hypothesis that makes whole groups alike, and this one does not (it has a "
    "constant, a slope, an average over strata, or a continuous covariate beside it). Use errors='residuals' or 'wild'."
)
PERMUTED = SamplingPlan("outcomes permuted among the rows that the null hypothesis makes alike", depends_on_null=True)


def exchangeable_blocks(cells: Array, sizes: Array, null_rows: Array) -> Array:
    """Number the cells so that those with the same prediction under every null parameter share a number.

    `cells` has each cell's design row. `null_rows @ parameters = 0` is the null hypothesis.
    """
    # In these coordinates, estimates have unit covariance, and the tested part of a prediction is a projection.
    scale = np.sqrt(sizes)[:, None]
    kept = independent_rows((cells * scale).T)
    basis, triangle = np.linalg.qr(cells[:, kept] * scale)
    tested = np.linalg.solve(triangle.T, null_rows[:, kept].T).T
    tested = np.linalg.qr(tested[independent_rows(tested, 1e-7)].T)[0]
    predictions = basis / scale
    null_predictions = predictions - predictions @ tested @ tested.T
    # Two generic null parameters tell apart whatever any does.
    blocks = np.zeros(len(cells), dtype=int)
    for fitted in np.random.default_rng(0).standard_normal((2, len(kept))) @ null_predictions.T:
        order = np.lexsort((fitted, blocks))
        exceeds_rounding = np.abs(np.diff(fitted[order])) > 1e-9 * norms(predictions).max()
        is_new = exceeds_rounding | (np.diff(blocks[order]) > 0)
        blocks[order] = np.append(0, np.cumsum(is_new))

    # Shuffling must move the tested estimates: most of their variance has to lie within the blocks.
    totals = np.zeros((blocks.max() + 1, tested.shape[1]))
    np.add.at(totals, blocks, sizes[:, None] * predictions @ tested)
    between = totals / np.sqrt(as_divisor(np.bincount(blocks, sizes)))[:, None]
    if np.linalg.norm(between, 2) ** 2 > 0.5:
        raise DataError(NOT_EXCHANGEABLE)
    return blocks


@dataclass(frozen=True, eq=False)
class PermutationSampler:
    """The sampler of a permutation test. It conditions on the observed outcomes, and ignores the null estimates."""

    blocks: Array
    refit: Callable[[Array], list[Estimates]]
    """A function from `(shuffles, rows)` to their estimates. An entry is the row whose outcome that row gets."""
    at_once: int
    plan: SamplingPlan = PERMUTED

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return self.at_once

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Return the estimates from `size` random shuffles of the outcomes within their blocks."""
        order = np.argsort(self.blocks, kind="stable")
        shuffles = np.empty((size, len(order)), dtype=np.intp)
        shuffles[:, order] = np.argsort(self.blocks + rng.random(shuffles.shape), axis=1)
        return self.refit(shuffles)
