"""The parameters of a population's cells, from the ways in which users write them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, frozen
from .._options import choice
from ..distributions.weights import checked_root
from ..errors import DataError
from ..frames.columns import label

_INDICATOR_KEYS = ("error_variances", "loadings", "intercepts")


@dataclass(frozen=True, eq=False)
class Indicator:
    """A measure of a latent variable: `intercept + loading * variable`, plus a normal error."""

    name: str
    variable: str
    loading: float
    intercept: float
    error_sd: Array
    """The standard deviation of the measurement error in each cell."""


@dataclass(frozen=True, eq=False)
class Cells:
    """The parameters of all cells. Cell `x * len(strata) + k` holds treatment level `x` in stratum `k`."""

    levels: list[str]
    strata: Sequence[tuple[str, ...]]
    shares: Array
    coefficients: Array
    """Each cell's intercept at covariates of 0, and then its slopes."""
    sd: Array
    """Each cell's residual standard deviation."""
    means: Array
    """The covariates' means in each cell."""
    root: Array
    """A factor of the covariates' covariance in each cell."""
    indicators: Sequence[Indicator] = ()

    @property
    def outcome_means(self) -> Array:
        """The outcome's mean in each cell, over that cell's covariates."""
        return np.asarray(self.coefficients[:, 0] + (self.coefficients[:, 1:] * self.means).sum(axis=1))


def cells_from(
    means: Any, sd: Any, shares: Any, slopes: Any, covariate_means: Any, covariate_cov: Any, measurement: Any
) -> Cells:
    """Check the arguments of `Population`, and return the cells that they describe."""
    table = _table(means)
    if not all(isinstance(given, Mapping | None) for given in (slopes, covariate_means, measurement)):
        raise DataError("slopes, covariate_means and measurement are mappings by name, as in slopes={'z': 0.5}.")
    slopes = dict(slopes or {})
    centres = dict(covariate_means or {})
    _require_slopes(slopes, centres, covariate_cov)
    spread = by_cell("sd", sd, table)
    sizes = by_cell("shares", 1 if shares is None else shares, table)
    if (spread <= 0).any() or (sizes <= 0).any():
        raise DataError("sd and shares must be positive in every cell.")

    intercepts = by_cell("means", table, table)
    slope_columns = [by_cell(f"slopes of {name}", slope, table) for name, slope in slopes.items()]
    centre_columns = [by_cell(f"covariate_means of {name}", centres.get(name, 0), table) for name in slopes]
    return Cells(
        levels=[label(level) for level in table.index],
        strata=[(label(k),) for k in table.columns] if table.shape[1] > 1 else [()],
        shares=sizes / sizes.sum(),
        coefficients=np.column_stack([intercepts, *slope_columns]),
        sd=spread,
        means=np.array(centre_columns).reshape(-1, table.size).T,
        root=_covariate_roots(covariate_cov, table.size, len(slopes)),
        indicators=_indicators(measurement or {}, [*slopes, "y"], table.size),
    )


def _require_slopes(slopes: Mapping[str, Any], centres: Mapping[str, Any], covariate_cov: Any) -> None:
    """Refuse a covariate that has no slope, or the name of the treatment, the outcome or the strata."""
    lacks_slope = set(centres) - set(slopes) or (covariate_cov is not None and not slopes)
    if lacks_slope or {"x", "y", "k"} & set(slopes):
        raise DataError("Give every covariate a slope in slopes, and a name other than x, y and k.")


def _table(means: Any) -> pd.DataFrame:
    """Return a list, mapping or table as a table of treatments (rows) by categories."""
    try:
        if isinstance(means, Mapping):
            means = pd.DataFrame([pd.Series(row) for row in means.values()], index=list(means))
        table = pd.DataFrame(means, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError("means must be a list, mapping or table of numbers, such as [0, 0.3, 0.6].") from error
    if len(table) < 2 or not table.size:
        raise DataError("means needs at least two treatments, such as [0, 0.5].")
    return table


def by_cell(option: str, value: Any, table: pd.DataFrame) -> Array:
    """Return an option's value in each cell, from one number, one for each treatment, or a table like `table`."""
    try:
        if isinstance(value, Mapping | pd.DataFrame | pd.Series):
            given = _table(value).rename(index=label, columns=label)
            if len(given) != len(table):
                raise KeyError(option)
            given = given.loc[[label(level) for level in table.index]]
            value = given[[label(k) for k in table.columns]] if given.shape[1] > 1 else given
        array = np.asarray(value, dtype=float)
        values = np.broadcast_to(array[:, None] if array.ndim == 1 else array, table.shape)
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"{option} must be one number, one for each of the {len(table)} treatments, or a table like means."
        ) from error
    if not np.isfinite(values).all():
        raise DataError(f"{option} must be a finite number in every cell.")
    return frozen(values.ravel())


def _covariate_roots(cov: Any, cells: int, width: int) -> Array:
    """Return for each cell a factor of its covariates' covariance, which is the identity by default."""
    if cov is None:
        return np.tile(np.eye(width), (cells, 1, 1))
    roots = [checked_root(matrix, "covariate_cov", 100) for matrix in (cov if np.ndim(cov) == 3 else [cov] * cells)]
    if len(roots) != cells or any(root.shape != (width, width) for root in roots):
        raise DataError(f"covariate_cov must be a positive definite {width} by {width} matrix, or one for each cell.")
    return np.array(roots)


def _indicators(measurement: Mapping[str, Any], variables: list[str], cells: int) -> list[Indicator]:
    """Check the argument `measurement`, and return the indicators of all latent variables."""
    indicators = []
    for variable, given in measurement.items():
        choice("The latent variable", variable, variables)
        given = given if isinstance(given, Mapping) else {"error_variances": given}
        for key in given:
            choice(f"measurement of {variable}", key, _INDICATOR_KEYS)
        try:
            lists = map(given.get, _INDICATOR_KEYS, (np.nan, 1, 0))
            rows = np.array(np.broadcast_arrays(*lists), dtype=float).reshape(3, -1)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The lists in the measurement of {variable!r} must be numbers, and equally long."
            ) from error
        if rows.shape[1] < 2 or not np.isfinite(rows).all() or (rows[0] <= 0).any() or tuple(rows[1:, 0]) != (1, 0):
            raise DataError(
                f"{variable!r} needs two or more positive error variances. Its first indicator sets the scale, "
                "with loading 1 and intercept 0."
            )
        for number, (variance, loading, intercept) in enumerate(rows.T, 1):
            name = f"{variable}{number}"
            if name in variables:
                raise DataError(f"The indicator {name} would have a covariate's name. Rename the covariate.")
            indicators.append(Indicator(name, variable, loading, intercept, np.full(cells, np.sqrt(variance))))
    return indicators
