"""A fit from nothing but estimates and their covariance."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array, independent_rows
from ..._options import MOST_PARAMETERS, listing, real, whole_number
from ...distributions.weights import checked_root
from ...errors import DataError
from ...estimation.simulation.normal import normal_model
from ...inference.fit import Fit
from ...inference.model import Model
from ...language.compiling import unique_names
from ...language.named_levels import vocabulary_of
from ...solvers.kkt import orthogonal_to


def from_estimates(
    estimates: Mapping[str, float] | pd.Series,
    cov: Any,
    *,
    df: float | None = None,
    nobs: int | Mapping[str, int] | None = None,
    factors: Mapping[str, Sequence[str]] | None = None,
) -> Fit:
    """Test hypotheses about the estimates of any model.

    Parameters
    ----------
    estimates : mapping or Series
        The estimates by name.
    cov : array_like or DataFrame
        Their covariance. A labelled one is aligned by name, and may cover more parameters.
    df : float, optional
        Residual degrees of freedom, which give F and t references instead of asymptotic ones.
    nobs : int or mapping, optional
        The sample size, which Bayes factors need. Where some estimates belong to groups, give each one's group size by
        its name, so that the prior treats the groups alike.
    factors : mapping, optional
        For each factor, the names that are its levels, in order. Shapes, the table and the figure run over them.

    Returns
    -------
    Fit
        Call its `test`, `estimate`, `bounds` or `compare`; its `names` are what a hypothesis may mention.

    Examples
    --------
    >>> fit = from_estimates({"old": 1.0, "new": 2.5}, [[0.25, 0], [0, 0.25]], df=30)
    >>> round(fit.test("new > old").pvalue, 4)
    0.0211
    """
    if not isinstance(estimates, Mapping | pd.Series) or not len(estimates):
        raise DataError("estimates must be a mapping or Series from names to numbers, such as {'a': 1.2}.")
    names = unique_names(estimates.keys())
    theta = np.array([real(f"The estimate of {name!r}", value) for name, value in estimates.items()])
    root = checked_root(_aligned(cov, names), "cov", MOST_PARAMETERS)
    if len(root) != len(names):
        raise DataError(f"cov has {len(root)} rows for {len(names)} estimates. Give one row and column for each.")
    if not root.size:
        raise DataError("cov is zero throughout. Give the covariance of the estimates.")
    if df is not None and df != np.inf and real("df", df) <= 0:
        raise DataError(f"df must be positive, not {df!r}. Leave it out for asymptotic tests.")
    model = normal_model("Estimates with a given covariance", vocabulary_of(names, factors), theta, root, df, None)
    model = model.described(
        analysis=f"analysed {len(names)} estimate{'s' if len(names) > 1 else ''} with a given covariance"
    )
    if not isinstance(nobs, Mapping | pd.Series):
        return Fit(model.described(nobs=None if nobs is None else whole_number("nobs", nobs)))
    sizes = {str(name): whole_number(f"nobs of {name!r}", size) for name, size in nobs.items()}
    if not sizes or not set(sizes) <= set(names):
        raise DataError(f"nobs must map names of estimates to group sizes. The names are: {listing(names)}.")
    return Fit(model.described(nobs=sum(sizes.values())).with_methods(balanced_root=_balanced(root, names, sizes).copy))


def _balanced(root: Array, names: tuple[str, ...], sizes: dict[str, int]) -> Array:
    """Return the root of the covariance that the estimates would have if each group had the average size.

    Only the part of a group's error that the shared estimates do not explain is rescaled.
    """
    shared = root[[name not in sizes for name in names]]
    unexplained = orthogonal_to(shared[independent_rows(shared)], root)
    average = np.mean(list(sizes.values()))
    to_average_size = np.sqrt([sizes.get(name, average) / average for name in names])
    return np.asarray(root + unexplained * (to_average_size - 1)[:, None])


def described(fit: Fit, title: str, *notes: str) -> Model:
    """Return the model of a fit that `from_estimates` made, with a title and notes that say where it came from."""
    analysis = f"analysed the estimates of {listing(fit.params.index, 8)} from {title}"
    return fit._model.described(title=title, analysis=analysis, assumptions=[*notes, *fit._model.notes])


def _aligned(cov: Any, names: tuple[str, ...]) -> Any:
    """Return the covariance in the order of the names if it is a labelled table, and otherwise as it stands."""
    if not isinstance(cov, pd.DataFrame):
        return cov
    positions = list(range(len(cov)))
    columns = list(unique_names(cov.columns))
    if list(cov.columns) == positions and list(cov.index) == positions and not set(names) <= set(columns):
        return cov.to_numpy()
    # Read from a file, a covariance often has names on its columns only.
    has_no_row_names = list(cov.index) == positions and not set(columns) <= set(map(str, positions))
    rows = columns if has_no_row_names else list(unique_names(cov.index))
    if absent := [name for name in names if name not in rows or name not in columns]:
        raise DataError(f"cov has no row and column for {listing(absent)}. Label it with the estimates' names.")
    if len(rows) != len(cov):
        raise DataError(f"cov must be square; its shape is {cov.shape}.")
    return cov.to_numpy()[np.ix_([rows.index(name) for name in names], [columns.index(name) for name in names])]
