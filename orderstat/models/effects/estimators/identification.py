"""Which cells and coefficients the data determine, and why the others are left open."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._arrays import Array, correlation, independent_rows, indices, square_root
from ...._options import listing
from ....errors import DataError
from ....estimation.regression.aliasing import aliased_columns
from ....estimation.regression.design import over_blocks
from ....inference.model import Gaps
from ..study.design import Design
from ..study.moments import Moments, pool

_TOLERANCE = 1e-6
"""The relative length below which what a column adds to the others counts as nothing.

A smaller one would take the rounding error of cross-products for information, and a larger one drop real columns.
"""


@dataclass(frozen=True, eq=False)
class Identified:
    """The cells and coefficients that the data determine, and the reasons why they leave the others open."""

    design: Design
    used: Array
    """A mask of the cells whose outcomes enter the regression."""
    kept: list[int]
    """The indices of the coefficients that are estimated."""
    directions: Array
    """For each coefficient that is not estimated, a change of the coefficients that changes no fitted value."""
    reasons: list[str]
    separate_variances: bool
    """Whether each cell's error variance rests on that cell's residuals alone."""

    @classmethod
    def in_full(cls, design: Design, *, separate_variances: bool) -> "Identified":
        """Return the identification in which every cell with rows is used, and every coefficient is estimated."""
        count = len(design.owners)
        return cls(design, design.present, list(range(count)), np.zeros((count, 0)), [], separate_variances)

    @cached_property
    def coding(self) -> Array:
        """The design's coding for the coefficients that are estimated; zero in unused cells."""
        return np.asarray(self.design.coding[:, :, self.kept] * self.used[:, None, None])

    def expand(self, kept_rows: Array) -> Array:
        """Put back, as zeros along axis 1, the coefficients that are not estimated."""
        whole = np.zeros((len(kept_rows), len(self.design.owners), *kept_rows.shape[2:]))
        whole[:, self.kept] = kept_rows
        return whole

    def gaps(self, size: int, *, has_unit: bool) -> Gaps | None:
        """Return the directions among `size` parameters that the data leave open, or `None` if there are none."""
        directions = np.zeros((size, len(self.reasons)))
        reasons = list(self.reasons)
        directions[self.design.beta] = self.directions
        if not has_unit:
            directions = np.column_stack([directions, np.eye(size)[self.design.log_sd]])
            reasons.append("The outcome does not vary in the control group, so effect sizes have no unit.")
        return Gaps(directions, reasons) if reasons else None

    def usable(self, moments: Moments) -> Array:
        """Return a mask of the replications that have enough rows in each cell, and an `X'X` of full rank."""
        least = np.where(self.used & self.separate_variances, self.design.n_interacting + 2, self.design.present)
        enough = (moments.n >= least).all(axis=1) & ((moments.n * self.used).sum(axis=1) > len(self.kept))
        if self.design.features:
            scaled_xx = correlation(over_blocks(self.coding, moments.cross_products()))[0]
            try:  # far quicker, where all pass
                np.linalg.cholesky(scaled_xx - _TOLERANCE**2 * np.eye(scaled_xx.shape[1]))
            except np.linalg.LinAlgError:
                enough &= np.linalg.eigvalsh(scaled_xx)[:, 0] > _TOLERANCE**2
        return np.broadcast_to(enough, len(moments.y_mean))


def identify(
    design: Design, moments: Moments, *, separate_variances: bool, excluded: dict[int, str] | None = None
) -> Identified:
    """Find the cells that can be used, and the coefficients that they determine.

    `excluded` gives the reason for each cell that is known to be unusable.
    """
    z_root = _covariate_roots(design, moments)
    width = len(design.features) + 1
    excluded = dict(excluded or {})
    if separate_variances:
        excluded |= _cells_without_variance(design, moments, z_root)
    if excluded and not design.saturated:
        cell, reason = next(iter(excluded.items()))
        raise DataError(f"The cell {design.cell_name(cell)} {reason}. Merge it with another, or use variance='pooled'.")
    used = design.present & ~np.isin(np.arange(design.n_cells), list(excluded))
    factors = np.zeros((design.n_cells, width, width))
    factors[:, 0] = np.sqrt(moments.n[0])[:, None] * np.column_stack([np.ones(design.n_cells), moments.z_mean[0]])
    factors[:, 1:, 1:] = z_root.mT
    stacked = ((factors * used[:, None, None]) @ design.coding).reshape(-1, len(design.owners))
    kept, aliased, directions = aliased_columns(stacked, _TOLERANCE)
    reasons = [_reason(design, *design.owners[index], excluded) for index in aliased]
    if not kept:
        raise DataError(f"No cell can be estimated. {listing(dict.fromkeys(reasons), 4, ' ')}")
    return Identified(design, used, kept, directions, reasons, separate_variances)


def _cells_without_variance(design: Design, moments: Moments, z_root: Array) -> dict[int, str]:
    """Return the cells whose residuals alone cannot estimate an error variance, each with the reason."""
    reasons = {}
    for cell in indices(design.present):
        interacting = slice(design.n_interacting)
        explained = np.linalg.lstsq(z_root[cell, interacting], moments.zy[0, cell, interacting], rcond=None)[0]
        residual_squares = moments.yy[0, cell] - explained @ explained
        if design.counts[cell] <= design.n_interacting + 1:
            reasons[cell] = f"has {design.counts[cell]} row(s), too few to estimate its own variance"
        elif residual_squares <= rounding_floor(moments)[cell]:
            reasons[cell] = "has no residual variance"
    return reasons


def rounding_floor(moments: Moments) -> Array:
    """Return, for each cell, the residual sum of squares that rounding alone could leave."""
    return np.asarray(1e-13 * moments.yy[0] + 1e-27 * moments.n[0] * moments.y_mean[0] ** 2)


def _covariate_roots(design: Design, moments: Moments) -> Array:
    """Return factors of the cells' cross-products, after refusing covariates that are useless throughout."""
    total, _, overall = (
        part[0, 0] for part in pool(moments.n, moments.z_mean, moments.zz, np.ones((design.n_cells, 1)))
    )
    noise = (1e-13 * (np.abs(design.centre) + np.sqrt(np.diag(overall) / total))) ** 2
    varies = np.einsum("cii->ci", moments.zz[0]) > moments.n[0][:, None] * noise
    roots = square_root(moments.zz[0] * varies[:, :, None] * varies[:, None, :])
    if design.features and (design.counts > design.n_interacting).any():
        useful = independent_rows(np.hstack(list(roots)), _TOLERANCE)
        useless = [feature for index, feature in enumerate(design.features) if index not in useful]
        if useless:
            feature = useless[0]
            if feature.category:
                raise DataError(
                    f"The category {'='.join(feature.category)} follows from the cells and the other covariates, so "
                    f"its effect cannot be told from theirs. Leave {feature.category[0]} out of adjust. If whole "
                    "categories were assigned to a treatment, give that column as cluster."
                )
            raise DataError(
                f"The covariate {feature.name!r} is constant within the cells, or a linear function of the "
                "covariates before it. Remove it."
            )
    return roots


def _reason(design: Design, cell: int, term: int, excluded: dict[int, str]) -> str:
    """Return the sentence that says why a cell's coefficient cannot be estimated, and what to do."""
    if not design.present[cell]:
        problem = "is empty"
    elif cell in excluded:
        problem = excluded[cell]
    elif design.counts[cell] <= design.n_interacting or term == 0:
        problem = f"has {design.counts[cell]} row(s), too few for its regression"
    else:
        problem = f"has a covariate, {design.features[term - 1].name}, that is constant or collinear there"
    advice = "merge categories, drop interactions, or condition on other cells"
    if design.categorical:
        advice = f"move covariates from categorical to adjust, which makes no cells, {advice}"
    return f"The cell {design.cell_name(cell)} {problem}: {advice}."
