"""Whether a fitted curve misses the data's own course."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array, as_divisor, correlation


class Residuals(NamedTuple):
    """What a score test needs of a fit."""

    basis: Array
    """Well-conditioned columns that span the design."""
    scores: Array
    """Each row's derivative of the log-likelihood by its predictor."""
    weights: Array
    """The variances of the rows' scores, up to a common factor."""
    frequencies: Array
    units: Array | None
    """Each row's cluster, if the rows are not independent."""

    def pvalue_of_omitted(self, further: Array) -> float:
        """Return the p-value of the score test that the `further` columns add nothing to the model.

        Its covariance is the sandwich, summed within the units, so it holds whatever else the model gets wrong.
        """
        weights = self.weights * self.frequencies
        weighted = self.basis.T * weights
        partialled = further - self.basis @ np.linalg.lstsq(weighted @ self.basis, weighted @ further, rcond=1e-12)[0]
        is_new = weights @ partialled**2 > 1e-10 * (weights @ further**2)
        if not is_new.any():
            return 1.0
        of_rows = partialled[:, is_new] * self.scores[:, None]
        if self.units is None:
            cov = (of_rows.T * self.frequencies) @ of_rows
        else:
            of_units = np.array([np.bincount(self.units, self.frequencies * column) for column in of_rows.T])
            cov = of_units @ of_units.T
        correlations, errors = correlation(cov)
        values, axes = np.linalg.eigh(correlations)
        is_kept = values > 1e-8
        along_axes = (self.frequencies @ of_rows / as_divisor(errors)) @ axes[:, is_kept]
        return float(special.chdtrc(max(is_kept.sum(), 1), along_axes**2 @ (1 / values[is_kept])))
