"""Adjusted means as functions of the parameters, with their gradients.

The adjusted mean of level `x` is `sum over cells c of share(c) * E[regression of (x, stratum of c) | cell c]`.
A condition selects cells, or sets covariates to values.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...._arrays import Array, as_divisor
from ....errors import HypothesisError
from ....estimation.regression.glm import response
from ....language.expressions import ASKED, Evaluated, SharingAtom
from ..study.design import Design
from ..study.moments import Sample
from ..study.settings import Settings


def covariate_map(design: Design, values: Mapping[str, float]) -> tuple[Array, Array]:
    """Return the offset and matrix that turn centred features into those with some columns set to `values`."""
    known = {feature.powers: index for index, feature in enumerate(design.features)}
    offset = np.zeros(len(known))
    matrix = np.zeros((len(known), len(known)))
    for index, feature in enumerate(design.features):
        factor = float(np.prod([np.float64(values[name]) ** power for name, power in feature.powers if name in values]))
        rest = tuple((name, power) for name, power in feature.powers if name not in values)
        if not rest:
            offset[index] = factor
        elif rest in known:
            matrix[index, known[rest]] = factor
        else:
            raise HypothesisError(
                f"Averaging {feature.name} needs the mean of what is left of it, which is not a covariate. "
                f"Give a value for {' and '.join(name for name, _ in rest)} as well."
            )
    return offset + matrix @ design.centre - design.centre, matrix


class TiltedRows(NamedTuple):
    """The rows over which a nonlinear link's predictions are averaged, and the directions of their tilt (see `glm`)."""

    sample: Sample
    directions: Array


class _Rows(NamedTuple):
    """The rows over which one cell's predictions are averaged."""

    cell: int
    terms: Array
    descriptors: Array
    """Each row's 1, and its values `d` on the directions of the tilt."""
    weights: Array
    shifts: Array | float


@dataclass(frozen=True, eq=False)
class Averaging:
    """What all adjusted means of one fit have in common."""

    design: Design
    settings: Settings
    anchor: Array | None
    """The estimates at which fixed shares and means stay; `None` to read them from each replication."""
    rows: TiltedRows | None = None

    @cached_property
    def outcome_level(self) -> float:
        """The estimated intercept of the largest cell."""
        assert self.anchor is not None
        return float(self.design.coefficients(self.anchor[None])[0, np.argmax(self.design.counts), 0])

    def source(self, theta: Array, random: bool) -> Array:
        """Return the parameters to read shares or means from: `theta` if they are random, else the estimates."""
        return theta if random or self.anchor is None else self.anchor[None]


@dataclass(frozen=True, eq=False)
class AdjustedMean(SharingAtom):
    """One treatment level's adjusted mean under a condition, as a function of the parameters."""

    averaging: Averaging
    level: int
    cells: Array
    """A mask of the cells that the condition selects."""
    offset: Array
    matrix: Array
    """The matrix by which the centred features under the condition are `offset + matrix @ features`."""
    standardized: bool = False
    """Whether the mean is divided by the control group's standard deviation."""

    @property
    def is_linear(self) -> bool:
        """Whether the mean is a fixed linear combination of the coefficients."""
        design = self.averaging.design
        settings = self.averaging.settings
        replicated = self.averaging.anchor is None
        uses_means = self.matrix.any() and settings.known_means is None
        varying = (design.group_of if uses_means else design.stratum_of)[self.cells]
        has_varying_means = uses_means and (settings.random_means or replicated)
        has_varying_shares = len(set(varying)) > 1 and (settings.random_shares or replicated)
        return not (self.standardized or design.family != "gaussian" or has_varying_means or has_varying_shares)

    @property
    def is_linear_in_each_replication(self) -> bool:
        """Whether the mean is linear in the coefficients, with weights that differ between replications."""
        is_random = self.averaging.settings.has_random_design(self.averaging.design)
        return self.averaging.anchor is None and not (is_random or self.standardized)

    @cached_property
    def _condition(self) -> tuple[Any, ...]:
        """A key that is shared by adjusted means that differ only in their level."""
        return self.averaging, self.cells.tobytes(), self.offset.tobytes(), self.matrix.tobytes(), self.standardized

    def __call__(self, theta: Array, seen: dict[Any, Any] | None = None) -> Evaluated:
        """Return the adjusted mean and its gradient at each row of `theta`, keeping shared work in `seen`."""
        seen = {} if seen is None else seen
        if self._condition not in seen:
            covariates = self._terms(theta) if self.averaging.rows is None else self._tilted(theta)
            seen[self._condition] = self._shares(theta), covariates
        # The other levels that are asked for under the same condition are evaluated too, at little extra cost.
        pending = (atom for atom in seen.get(ASKED, ()) if atom is not self and atom not in seen)
        alike = [atom for atom in pending if isinstance(atom, AdjustedMean) and atom._condition == self._condition]
        together = [self, *alike]
        values, gradients = self._at_levels([atom.level for atom in together], theta, *seen[self._condition])
        seen.update(zip(together, zip(values, gradients, strict=True), strict=True))
        return values[0], gradients[0]

    def _at_levels(self, levels: list[int], theta: Array, shares: Array, covariates: Any) -> Evaluated:
        """Return the adjusted means of these levels under this condition, and their gradients.

        Every array has the axes `(levels, replications, cells, ...)`, as far as it needs them.
        """
        design = self.averaging.design
        settings = self.averaging.settings
        identity_link = self.averaging.rows is None
        leading = len(levels), len(theta)

        # In every cell, a level's outcome is predicted by its regression in that cell's stratum.
        coding = design.coding[np.array(levels)[:, None] * len(design.strata) + design.stratum_of]
        coding = coding.reshape(len(levels), -1, coding.shape[-1])
        coefficients = (theta[:, design.beta] @ coding.mT).reshape(*leading, design.n_cells, -1)
        if self.standardized and identity_link and self.averaging.anchor is not None:
            # Effect sizes are differences, so a constant cancels. A large one would swamp them in rounding error.
            coefficients[..., 0] -= self.averaging.outcome_level
        predict = self._linear if identity_link else self._averaged
        values, by_coefficient, by_mean = predict(covariates, coefficients)
        by_cell = shares * values
        value = by_cell @ np.ones(design.n_cells)

        gradient = np.zeros((*leading, theta.shape[1]))
        weighted = shares[..., None] * by_coefficient
        gradient[..., design.beta] = weighted.reshape(*weighted.shape[:-2], -1) @ coding
        if settings.random_means:
            by_mean = shares[..., None] * by_mean
            by_group = design.membership.T @ by_mean if design.randomized else by_mean
            gradient[..., design.means] = by_group.reshape(*leading, -1)
        if settings.random_shares:  # by log n_c, through the softmax: p_c (value_c - value)
            gradient[..., design.sizes] = by_cell - shares * value[..., None]
        if not self.standardized:
            return value, gradient
        gradient[..., design.log_sd] = -value
        unit = np.exp(-theta[:, design.log_sd])
        return value * unit, gradient * unit[:, None]

    def _shares(self, theta: Array) -> Array:
        """Return the group weights `p_c` given the condition: a softmax of the log sizes, or equal or known shares."""
        design = self.averaging.design
        settings = self.averaging.settings
        sizes = np.where(design.present, self.averaging.source(theta, settings.random_shares)[:, design.sizes], -np.inf)
        shares = np.exp(sizes - sizes.max(axis=1, keepdims=True))
        if settings.group_weights == "equal":  # equal in whatever the condition leaves
            shares = shares * self.cells
        if settings.group_weights in ("equal", "known"):
            by_level = shares.reshape(len(shares), len(design.levels), -1)
            wanted = 1 if settings.stratum_weights is None else settings.stratum_weights
            shares = (by_level * wanted / as_divisor(by_level.sum(axis=1, keepdims=True))).reshape(shares.shape)
        shares = shares * self.cells
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def _means(self, theta: Array) -> Array:
        """Return each cell's covariate means, or under a nonlinear link its tilts."""
        design = self.averaging.design
        means = self.averaging.source(theta, self.averaging.settings.random_means)[:, design.means]
        return means.reshape(len(means), design.membership.shape[1], design.n_means)[:, design.group_of]

    def _terms(self, theta: Array) -> Array:
        """Return each cell's expected regressors under the condition."""
        design = self.averaging.design
        known = self.averaging.settings.known_means
        means = self._means(theta) if known is None else known[None, design.stratum_of]
        terms = np.ones((*means.shape[:2], len(self.offset) + 1))
        centred = (means - design.centre).reshape(math.prod(means.shape[:2]), -1)
        terms[..., 1:] = self.offset + (centred @ self.matrix.T).reshape(means.shape)
        return terms

    def _linear(self, terms: Any, coefficients: Array) -> tuple[Array, Array, Array]:
        """Return each cell's expected prediction, and its derivatives by coefficients and by covariate means."""
        values = np.einsum("...t,...t->...", coefficients, terms)
        slopes = coefficients[..., 1:]
        return values, terms, (slopes.reshape(values.size, -1) @ self.matrix).reshape(slopes.shape)

    @cached_property
    def _rows_by_cell(self) -> list[_Rows]:
        """For each selected cell, the rows to average over; a single one where all would predict the same."""
        assert self.averaging.rows is not None
        design = self.averaging.design
        sample, directions = self.averaging.rows
        by_cell = []
        for cell in np.flatnonzero(self.cells):
            rows = np.flatnonzero(design.group_of[sample.cell] == design.group_of[cell])
            rows = rows if self.matrix.any() or sample.certain is not None else rows[:1]
            ones = np.ones(len(rows))
            terms = np.column_stack([ones, self.offset + sample.z[:, rows].T @ self.matrix.T])
            descriptors = np.column_stack([ones, directions[:, rows].T])
            by_cell.append(_Rows(int(cell), terms, descriptors, sample.totals[rows], sample.shifts(rows)))
        return by_cell

    @cached_property
    def _largest_direction(self) -> float:
        return max(float(np.abs(rows.descriptors).max(initial=0)) for rows in self._rows_by_cell)

    def _tilted(self, theta: Array) -> tuple[list[Array], Array]:
        """Return each cell's exponentially tilted row weights `w exp(tilt' d)`, and their sums of 1 and of `d`."""
        tilts = self._means(theta)
        may_overflow = not np.abs(tilts).sum(axis=2).max(initial=0) * self._largest_direction < 100
        by_cell = []
        sums = np.ones((*tilts.shape[:2], 1 + tilts.shape[2]))
        for rows in self._rows_by_cell:
            weights = tilts[:, rows.cell] @ rows.descriptors[:, 1:].T
            if may_overflow:
                weights -= weights.max(axis=1, keepdims=True)
            np.exp(weights, out=weights)
            weights *= rows.weights
            by_cell.append(weights)
            sums[:, rows.cell] = weights @ rows.descriptors
        return by_cell, sums

    def _averaged(self, tilted: Any, coefficients: Array) -> tuple[Array, Array, Array]:
        """Return each cell's average prediction over its tilted rows, and its derivatives by coefficients and tilts."""
        design = self.averaging.design
        weights_by_cell, sums_of_weights = tilted
        sums_of_means = np.zeros((*coefficients.shape[:3], 1 + design.n_means))
        sums_of_slopes = np.zeros_like(coefficients)
        for rows, weights in zip(self._rows_by_cell, weights_by_cell, strict=True):
            mean, slope = response(design.family, coefficients[:, :, rows.cell] @ rows.terms.T + rows.shifts)
            mean *= weights
            slope *= weights
            sums_of_means[:, :, rows.cell] = mean @ rows.descriptors
            sums_of_slopes[:, :, rows.cell] = slope @ rows.terms
        total = sums_of_weights[..., :1]
        values = sums_of_means[..., :1] / total
        # The derivative by the tilt is the weighted covariance of the predictions with `d`.
        by_tilt = (sums_of_means[..., 1:] - values * sums_of_weights[..., 1:]) / total
        return values[..., 0], sums_of_slopes / total, by_tilt
