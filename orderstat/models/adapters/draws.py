"""A table of bootstrap or posterior draws, summarised as a normal distribution."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._arrays import Array, as_divisor
from ..._options import MOST_PARAMETERS, listing
from ...errors import Caution, DataError
from ...frames.columns import numbers
from ...inference.fit import Fit
from .estimates import described, from_estimates

_BOOKKEEPING = ("chain", "draw", ".chain", ".draw", ".iteration")
"""The names of columns that number the draws, and so are no parameters."""
_FEWEST_DRAWS = 20
"""The fewest rows that are taken for draws at all; a rule of thumb."""
_FEW_DRAWS = 200
"""The number of draws below which their covariance gets a caution. With this many, a standard error is off by about
`1 / sqrt(2 * 200)`, or 5%."""


def from_draws(
    table: pd.DataFrame, estimates: Mapping[str, float] | pd.Series | None = None, nobs: int | None = None
) -> Fit:
    """Return the fit whose estimates are normal, with the draws' covariance and by default their mean.

    Columns that number the draws are left out, and so are Stan's diagnostics, whose names end in two underscores.
    """
    names = [name for name in table.columns if name not in _BOOKKEEPING and not str(name).endswith("__")]
    if len(table) < _FEWEST_DRAWS or not 0 < len(names) <= MOST_PARAMETERS:
        raise DataError(
            f"Draws are a table with at least {_FEWEST_DRAWS} rows and 1 to {MOST_PARAMETERS:,} columns, one for each "
            f"parameter; this one has {len(table):,} and {len(names):,}."
        )
    draws = pd.DataFrame({str(name): numbers(table, name) for name in names})
    if incomplete := list(draws.columns[draws.isna().any()]):
        raise DataError(f"Some draws of {listing(incomplete)} are missing. Remove the failed draws.")
    cautions = []
    if len(draws) < _FEW_DRAWS:
        text = f"With {len(draws)} draws the covariance is noisy, and p-values are too small. Use at least 1,000."
        cautions.append(Caution("few draws", text))
    if skewed := listing(draws.columns[_are_skewed(draws.to_numpy())], 4):
        text = f"The draws of {skewed} are skewed, but are taken to be normal. If you test those, transform them first."
        cautions.append(Caution("not normal", text))
    centre = "mean" if estimates is None else "given estimates"
    notes = [f"The {centre} and the covariance of the draws are taken as those of a normal distribution."]
    if others := [name for name in table.columns if name not in names]:
        notes.append(f"These columns are no parameters: {listing(others)}.")
    if estimates is not None and (absent := set(draws.columns) - set(map(str, dict(estimates)))):
        raise DataError(f"estimates lacks {listing(sorted(absent))}. Give every column's, or drop such columns.")
    cov = (draws - draws.iloc[0]).cov()  # so that a constant has a variance of exactly 0
    fit = from_estimates(draws.mean() if estimates is None else estimates, cov, nobs=nobs)
    model = described(fit, f"{len(draws):,} draws", *notes).noting(cautions=cautions)
    return Fit(replace(model, draws=draws.reindex(columns=fit.params.index).to_numpy()))


def _are_skewed(draws: Array) -> Array:
    """Tell for each column whether its absolute skewness exceeds both 0.5 and four standard errors under normality."""
    standard = (draws - draws.mean(axis=0)) / as_divisor(draws.std(axis=0))
    varies = np.ptp(draws, axis=0) > 0
    skewness = (standard**3).mean(axis=0)
    error_of_skewness = np.sqrt(6 / len(draws))
    return np.asarray(varies & (np.abs(skewness) > max(0.5, 4 * error_of_skewness)))
