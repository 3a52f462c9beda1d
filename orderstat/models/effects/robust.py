"""The sandwich covariance of all parameters at once, from their stacked estimating equations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Array, gram, positive
from ...errors import DataError
from ...inference.model import Estimates, Model
from ..sandwich import blind_spots, inflation, meat_root
from . import gaussian
from .identification import Identified
from .moments import Moments, Sample
from .nuisance import Nuisance
from .settings import Settings


def linear_predictor(sample: Sample, coefficients: Array) -> Array:
    """Each row's fitted value from `(cells, 1 + features)` coefficients."""
    slopes = (own[sample.cell] * z for own, z in zip(coefficients.T[1:], sample.z, strict=True))
    return np.asarray(coefficients[:, 0][sample.cell] + sum(slopes))


def leverages(identified: Identified, sample: Sample, bread: Array, weights: Array | None) -> Array:
    inverse, terms = gram(identified.coding @ bread), sample.terms()
    total = np.zeros(len(terms))
    for row, column in np.ndindex(inverse.shape[1:]):
        total += terms[:, row] * terms[:, column] * inverse[:, row, column][sample.cell]
    return total if weights is None else total * weights


@dataclass(frozen=True, eq=False)
class RowFit:
    """A regression's rows: residuals, leverages, and a factor of the inverse of its information."""

    residuals: Array
    leverage: Array
    bread: Array


def stacked(
    identified: Identified,
    settings: Settings,
    sample: Sample,
    fit: RowFit,
    nuisance: Nuisance,
    carried: Array,
    base: Estimates,
) -> Estimates:
    """Replace the model-based covariance of `base`. `carried` holds the columns whose means are parameters."""
    design, rank = identified.design, len(identified.kept)
    weights = np.ones(len(sample.y)) if sample.weights is None else sample.weights
    used = identified.used[sample.cell]
    if settings.robust and (exact := np.flatnonzero(used & (fit.leverage > 1 - 1e-8))).size:
        raise DataError(
            f"The fit passes exactly through a row in the cell {design.cell_name(sample.cell[exact[0]])}, so robust "
            "errors would be too small. Merge categories, or use variance='pooled'."
        )
    errors = np.zeros(len(used))
    if settings.robust:
        errors[used] = (weights * fit.residuals)[used] * inflation(
            settings.variance, fit.leverage[used], rank, sample.cluster is not None
        )
    control = weights * (design.level_of[sample.cell] == 0)
    squares = (sample.y - control @ sample.y / positive(control.sum())) ** 2
    spread = control * (squares - control @ squares / positive(control.sum())) / positive(2 * control @ squares)

    def scores(part: slice) -> Array:
        cell, weight = sample.cell[part].astype(np.intp), weights[part]
        rows, group = np.arange(len(cell)), design.group_of[cell]
        within = np.zeros((len(cell), *identified.coding.shape[:2]))
        within[rows, cell] = sample.terms(part) * errors[part, None]
        block = np.zeros((len(cell), design.log_sd + 1))
        block[:, identified.kept] = np.tensordot(within, identified.coding, 2)
        if settings.random_means:
            columns = design.means.start + group[:, None] * design.carried + np.arange(design.carried)
            apart = carried[:, part].T - nuisance.group_mean[0, group]
            block[rows[:, None], columns] = apart * (weight / nuisance.group_n[0, group])[:, None]
        if settings.random_shares:
            block[rows, design.sizes.start + cell] = weight / nuisance.n[0, cell]
        block[:, design.log_sd] = spread[part] * (nuisance.log_sd_error > 0)
        return block

    root = meat_root(scores, len(sample.y), sample.cluster)
    root[identified.kept] = gram(fit.bread) @ root[identified.kept]
    if not settings.robust:  # precision weights: the coefficients keep their model-based covariance
        root = np.hstack([root, base.root[0, :, :rank]])
    df = base.df if sample.cluster is None or np.isinf(base.df) else float(sample.cluster.max())
    return replace(base, root=root[None], df=df, likelihood=None, least_squares=None)


def estimate_from_rows(
    identified: Identified,
    settings: Settings,
    sample: Sample,
    moments: Moments,
    spread: tuple[Array, Array],
    shift: Any = 0.0,
) -> Estimates:
    """A continuous outcome with robust errors, clusters or weights."""
    base = gaussian.estimate(identified, settings, moments, spread, shift)
    if np.isfinite(base.df):  # weighted sizes are not counts
        base = replace(base, df=float(identified.used[sample.cell].sum() - len(identified.kept)))
    nuisance = Nuisance.of(identified.design, settings, moments.n, moments.z_mean, moments.zz, spread)
    return stacked(identified, settings, sample, row_fit(identified, sample, moments), nuisance, sample.z, base)


def with_blind_clusters(
    identified: Identified, sample: Sample, bread: Array, weights: Array | None, model: Model
) -> Model:
    """Mark what rests on a single cluster. `weights` and `bread` are those of the regression's information."""
    coding, whole = identified.coding @ bread, np.zeros((len(model.theta), len(bread)))
    whole[identified.kept] = bread

    def basis(rows: Array) -> Array:
        scale = 1 if weights is None else np.sqrt(weights[rows, None])
        return np.asarray(np.einsum("rt,rtp->rp", sample.terms(rows) * scale, coding[sample.cell[rows]]))

    leverage = leverages(identified, sample, bread, weights)
    return replace(model, gaps=blind_spots(basis, leverage, sample.cluster, whole, model.gaps))


def row_fit(identified: Identified, sample: Sample, moments: Moments) -> RowFit:
    fitted = gaussian.least_squares(identified, moments)
    residuals = sample.y - linear_predictor(sample, identified.design.coefficients(fitted.beta)[0])
    return RowFit(residuals, leverages(identified, sample, fitted.bread[0], sample.weights), fitted.bread[0])
