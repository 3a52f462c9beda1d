"""The means and covariances that the model implies in each cell, and their derivatives.

The structural variables are the covariates and then the outcome. Observed variable `j` is
`level[j] + loading[j] * (variable - its marker's sample mean) + error`. A variable that is observed
directly is its own only indicator, with loading 1 and no error.
"""

from typing import NamedTuple

import numpy as np

from ...._arrays import Array, correlation, indices
from ...._options import MOST_PARAMETERS, listing
from ....errors import DataError
from ..study.design import Design
from ..study.measurement import Measurement


class CellParameters(NamedTuple):
    """The parameters of the structural equation model in each cell. Each field is `(..., cells, further axes)`.

    `means` and `covariates` are the covariates' means and covariances; `residual` and `errors` are variances.
    """

    intercept: Array
    slopes: Array
    means: Array
    covariates: Array
    residual: Array
    levels: Array
    loadings: Array
    errors: Array


class Structure:
    """The map from the parameter vector to the means and covariances of the cells that have rows."""

    def __init__(self, design: Design, measurement: Measurement, variance: str, outcome_centre: float) -> None:
        self.design = design
        self.cells = indices(design.present)
        self.variables = [*(feature.name for feature in design.features), design.outcome]
        owned = [
            (name, index) for index, variable in enumerate(self.variables) for name in measurement.of_variable(variable)
        ]
        self.observed = [name for name, _ in owned]
        self.owner = np.array([index for _, index in owned])
        self.is_marker = np.diff(self.owner, prepend=-1) > 0
        self.has_error = np.bincount(self.owner)[self.owner] > 1
        self.centre = np.append(design.centre, outcome_centre)
        n_covariates = len(design.features)
        self._ends = np.cumsum([1, n_covariates, n_covariates, n_covariates**2, 1, len(owned), len(owned), len(owned)])
        self._slots = CellParameters(*np.split(np.arange(self._ends[-1]), self._ends[:-1]))
        self.names, self.fixed, self.mapping = self._parameterise(variance, measurement.loadings)
        self.flat_mapping = self.mapping.reshape(-1, len(self.names))

    def _parameterise(self, variance: str, loadings: str) -> tuple[list[str], Array, Array]:
        """Return the parameters' names, and `fixed` and `mapping`, such that a cell's are `fixed + mapping @ theta`.

        Equal names are one parameter.
        """
        design = self.design
        n_covariates = len(self.design.features)
        names = {name: index for index, name in enumerate(design.parameter_names())}
        fixed = np.zeros((len(self.cells), self._ends[-1]))
        entries = []
        for row, cell in enumerate(self.cells):
            for slot, value in enumerate(self._cell_entries(cell, variance, loadings), n_covariates + 1):
                if isinstance(value, str):
                    entries.append((row, slot, names.setdefault(value, len(names))))
                else:
                    fixed[row, slot] = value
        if len(names) > MOST_PARAMETERS:
            raise DataError(
                f"The model has {len(names):,} parameters; the limit is {MOST_PARAMETERS:,}. "
                "Use fewer cells or indicators."
            )
        mapping = np.zeros((*fixed.shape, len(names)))
        mapping[:, : n_covariates + 1, design.beta] = design.coding[self.cells]
        mapping[tuple(np.array(entries).T)] = 1
        return list(names), fixed, mapping

    def _cell_entries(self, cell: int, variance: str, loadings: str) -> list[str | float]:
        """Return a cell's `CellParameters` after the slopes, in order: a name where free, and a number where fixed."""
        design = self.design
        covariates = self.variables[:-1]
        # A name without the cell is the same parameter in all cells.
        in_cell = f", {design.cell_name(cell)}"
        variance_suffix = "" if variance == "common" else in_cell
        residual_suffix = "" if variance in ("common", "pooled") else in_cell

        means = [f"Mean[{name}, {design.group_name(design.group_of[cell])}]" for name in covariates]
        covariances = []
        for i, j in map(sorted, np.ndindex(len(covariates), len(covariates))):
            if i == j:
                covariances.append(f"Var[{covariates[i]}{variance_suffix}]")
            else:
                covariances.append(f"Cov[{covariates[i]}, {covariates[j]}{variance_suffix}]")
        residual = f"ResidualVar[{design.outcome}{residual_suffix}]"

        levels: list[str | float] = []
        factor_loadings: list[str | float] = []
        errors: list[str | float] = []
        for index, name in enumerate(self.observed):
            is_marker = self.is_marker[index]
            levels.append(self.centre[self.owner[index]] if is_marker else f"Fitted[{name}]")
            factor_loadings.append(f"Loading[{name}]" if loadings == "congeneric" and not is_marker else 1.0)
            errors.append(f"ErrorVar[{name}{variance_suffix}]" if self.has_error[index] else 0.0)
        return [*means, *covariances, residual, *levels, *factor_loadings, *errors]

    def local(self, theta: Array) -> CellParameters:
        """Return each cell's parameters at `theta`, the fixed ones included."""
        values = self.fixed + (theta @ self.flat_mapping.T).reshape(*theta.shape[:-1], *self.fixed.shape)
        local = CellParameters(*(values[..., slots] for slots in self._slots))
        n_covariates = len(self.design.features)
        return local._replace(covariates=local.covariates.reshape(*values.shape[:-1], n_covariates, n_covariates))

    def structural(self, local: CellParameters) -> tuple[Array, Array, Array]:
        """Return the structural variables' centred means and covariances, and their paths from the covariates."""
        deviation = local.means - self.centre[:-1]
        outcome = local.intercept - self.centre[-1] + (local.slopes * deviation).sum(axis=-1, keepdims=True)
        identity = np.broadcast_to(np.eye(deviation.shape[-1]), local.covariates.shape)
        paths = np.concatenate([identity, local.slopes[..., None, :]], axis=-2)
        cov = paths @ local.covariates @ paths.mT
        cov[..., -1, -1] += local.residual[..., 0]
        return np.concatenate([deviation, outcome], axis=-1), cov, paths

    def implied(self, theta: Array) -> tuple[Array, Array]:
        """Return each cell's model-implied mean `nu + Lambda mu` and covariance `Lambda Phi Lambda' + Theta`."""
        local = self.local(theta)
        mean, cov, _ = self.structural(local)
        scaled = local.loadings[:, :, None] * local.loadings[:, None, :] * cov[:, self.owner][:, :, self.owner]
        error_cov = local.errors[:, :, None] * np.eye(len(self.owner))
        return local.levels + local.loadings * mean[:, self.owner], scaled + error_cov

    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the derivatives of each cell's implied moments by each of its parameters.

        They are that of the mean, and vectors `u` and `v` such that that of the covariance is `u v' + v u'`.
        """
        local = self.local(theta)
        n_covariates = len(self.design.features)
        n_observed = len(self.owner)
        mean, cov, paths = self.structural(local)
        pattern = local.loadings[:, None, :] * (np.arange(n_covariates + 1)[:, None] == self.owner)
        outcome = pattern[:, -1:]
        total_effects = paths.mT @ pattern
        cov_with_observed = cov @ pattern
        by_mean, u, v = np.zeros((3, *self.fixed.shape, n_observed))
        slots = self._slots
        by_mean[:, slots.intercept] = outcome
        by_mean[:, slots.slopes] = outcome * mean[:, :-1, None]
        by_mean[:, slots.means] = total_effects
        by_mean[:, slots.levels] = np.eye(n_observed)
        by_mean[:, slots.loadings] = np.eye(n_observed) * mean[:, self.owner, None]
        u[:, slots.slopes] = outcome
        v[:, slots.slopes] = cov_with_observed[:, :-1]
        u[:, slots.covariates] = np.repeat(total_effects, n_covariates, axis=1)
        v[:, slots.covariates] = np.tile(total_effects, (1, n_covariates, 1)) / 2
        u[:, slots.residual] = outcome
        v[:, slots.residual] = outcome / 2
        u[:, slots.loadings] = np.eye(n_observed)
        v[:, slots.loadings] = cov_with_observed[:, self.owner]
        u[:, slots.errors] = np.eye(n_observed)
        v[:, slots.errors] = np.eye(n_observed) / 2
        return by_mean, u, v

    def inadmissible(self, theta: Array) -> list[str]:
        """Describe each variance or set of correlations at `theta` that no population can have (a Heywood case)."""
        local = self.local(theta)
        faults = []
        for row, cell in enumerate(self.cells):
            where = f"in the cell {self.design.cell_name(cell)}"
            variances = [
                *(
                    (f"the error variance of {name}", value)
                    for name, value, error in zip(self.observed, local.errors[row], self.has_error, strict=True)
                    if error
                ),
                *(
                    (f"the variance of {name}", value)
                    for name, value in zip(self.variables, np.diag(local.covariates[row]), strict=False)
                ),
                (f"the residual variance of {self.design.outcome}", local.residual[row, 0]),
            ]
            negative = [f"{what} {where} is negative ({value:.3g})" for what, value in variances if value <= 0]
            if not negative and np.linalg.eigvalsh(correlation(local.covariates[row])[0]).min(initial=1) <= 0:
                negative = [f"the correlations of {listing(self.variables[:-1])} {where} are impossible"]
            faults += negative
        return faults
