"""The sandwich covariance of all parameters at once, from their stacked estimating equations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Array, gram, positive
from ...errors import DataError
from ...estimation.sandwich import inflation, meat_root, with_single_unit_gaps
from ...inference.model import Estimates, Gaps
from . import gaussian
from .identification import Identified
from .moments import Sample
from .nuisance import LogSd, Nuisance
from .settings import Settings


@dataclass(frozen=True, eq=False)
class RowFit:
    """A regression of any family, row by row."""

    identified: Identified
    sample: Sample
    residuals: Array
    information_weights: Array
    """Each row's `w` in the information `X' diag(w) X`."""
    bread: Array
    """A factor of the inverse of that information."""

    @classmethod
    def of_least_squares(cls, regression: gaussian.CellRegression, sample: Sample) -> "RowFit":
        fitted = sample.linear_predictor(regression.identified.design.coefficients(regression.beta)[0])
        return cls(regression.identified, sample, sample.y - fitted, sample.row_weights, regression.bread[0])

    @cached_property
    def leverage(self) -> Array:
        """`w x' (X'WX)^-1 x`, one pair of terms at a time to bound the memory."""
        inverse = gram(self.identified.coding @ self.bread)
        terms = self.sample.terms()
        total = np.zeros(len(terms))
        for row, column in np.ndindex(inverse.shape[1:]):
            total += terms[:, row] * terms[:, column] * inverse[:, row, column][self.sample.cell]
        return np.asarray(total * self.information_weights)

    def basis(self, rows: Array) -> Array:
        """Rows of the weighted design, in coordinates in which its columns are orthonormal."""
        weighted = self.sample.terms(rows) * np.sqrt(self.information_weights[rows, None])
        coding = self.identified.coding @ self.bread
        return np.asarray(np.einsum("rt,rtp->rp", weighted, coding[self.sample.cell[rows]]))

    def with_single_cluster_gaps(self, known: Gaps | None) -> Gaps | None:
        if self.sample.cluster is None:
            return known
        bread = np.zeros((self.identified.design.log_sd + 1, len(self.bread)))
        bread[self.identified.kept] = self.bread
        return with_single_unit_gaps(self.basis, self.leverage, self.sample.cluster, bread, known)


@dataclass(frozen=True, eq=False)
class _Scores:
    """Each row's term in the estimating equations. For all but the coefficients, the bread is already applied."""

    fit: RowFit
    nuisance: Nuisance
    descriptors: Array
    """The columns whose means are parameters."""
    errors: Array
    """The weighted and inflated residuals."""

    @cached_property
    def _of_log_sd(self) -> Array:
        """`(d^2 - mean(d^2)) / (2 sum(d^2))`, for the deviations `d` from the control group's mean."""
        sample = self.fit.sample
        weights = sample.row_weights * (self.nuisance.design.level_of[sample.cell] == 0)
        total = positive(weights.sum())
        squares = (sample.y - weights @ sample.y / total) ** 2
        influence = weights * (squares - weights @ squares / total) / positive(2 * weights @ squares)
        return np.asarray(influence * (self.nuisance.log_sd.error > 0))

    def __call__(self, part: slice) -> Array:
        identified = self.fit.identified
        nuisance = self.nuisance
        design = nuisance.design
        cell = self.fit.sample.cell[part].astype(np.intp)
        weights = self.fit.sample.row_weights[part]
        rows = np.arange(len(cell))
        scores = np.zeros((len(cell), design.log_sd + 1))

        by_cell = np.zeros((len(cell), *identified.coding.shape[:2]))
        by_cell[rows, cell] = self.fit.sample.terms(part) * self.errors[part, None]
        scores[:, identified.kept] = np.tensordot(by_cell, identified.coding, 2)
        if nuisance.settings.random_means:
            group = design.group_of[cell]
            columns = design.means.start + group[:, None] * design.n_means + np.arange(design.n_means)
            deviations = self.descriptors[:, part].T - nuisance.group_mean[0, group]
            scores[rows[:, None], columns] = deviations * (weights / nuisance.group_n[0, group])[:, None]
        if nuisance.settings.random_shares:
            scores[rows, design.sizes.start + cell] = weights / nuisance.n[0, cell]
        scores[:, design.log_sd] = self._of_log_sd[part]
        return scores


def with_sandwich(base: Estimates, fit: RowFit, nuisance: Nuisance, descriptors: Array) -> Estimates:
    """Replace the model-based covariance of `base`. `descriptors` are the columns whose means are parameters."""
    sample = fit.sample
    kept = fit.identified.kept
    scores = _Scores(fit, nuisance, descriptors, _errors(fit, nuisance.settings))
    root = meat_root(scores, len(sample.y), sample.cluster)
    root[kept] = gram(fit.bread) @ root[kept]
    if not nuisance.settings.robust:  # precision weights: the coefficients keep their model-based covariance
        root = np.hstack([root, base.root[0, :, : len(kept)]])
    df = base.df if sample.cluster is None or np.isinf(base.df) else float(sample.cluster.max())
    return replace(base, root=root[None], df=df, likelihood=None, least_squares=None)


def _errors(fit: RowFit, settings: Settings) -> Array:
    sample = fit.sample
    used = fit.identified.used[sample.cell]
    errors = np.zeros(len(used))
    if not settings.robust:
        return errors
    if (exact := np.flatnonzero(used & (fit.leverage > 1 - 1e-8))).size:
        raise DataError(
            f"The fit passes exactly through a row in the cell {fit.identified.design.cell_name(sample.cell[exact[0]])}"
            ", so robust errors would be too small. Merge categories, or use variance='pooled'."
        )
    factor = inflation(settings.variance, fit.leverage[used], len(fit.identified.kept), sample.cluster is not None)
    errors[used] = (sample.row_weights * fit.residuals)[used] * factor
    return errors


def estimate(
    regression: gaussian.CellRegression, fit: RowFit, settings: Settings, log_sd: LogSd, shift: Any = 0.0
) -> Estimates:
    """A continuous outcome with robust errors, clusters or weights."""
    identified = regression.identified
    moments = regression.moments
    base = gaussian.estimate(regression, settings, log_sd, shift)
    if np.isfinite(base.df):  # weighted sizes are not counts
        base = replace(base, df=float(identified.used[fit.sample.cell].sum() - len(identified.kept)))
    nuisance = Nuisance.of(identified.design, settings, moments.n, moments.z_mean, moments.zz, log_sd)
    return with_sandwich(base, fit, nuisance, fit.sample.z)
