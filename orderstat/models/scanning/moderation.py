"""Variances that borrow strength from each other (Smyth 2004, sections 3 and 6.2)."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ..._arrays import Array
from ...errors import DataError, warn

FEWEST_OUTCOMES = 20
"""The fewest outcomes from which a prior is estimated. The tests take it as known, so it must not be too noisy."""
_FAR = 12
"""The median absolute deviations beyond which a log variance is an outlier: about 8 standard deviations of a normal."""
_INFLATION = 1.2
"""The factor by which outliers must raise the variance of the log variances to get a warning; a rule of thumb."""


@dataclass(frozen=True)
class Prior:
    """The distribution of the true variances, `variance * df / chi2(df)`. With a `df` of 0, nothing is moderated."""

    variance: float = 0.0
    df: float = 0.0

    @classmethod
    def fitted(cls, variances: Array, df: Array) -> "Prior":
        """Return Smyth's empirical Bayes prior, which matches the mean and the variance of the outcomes' `log s^2`.

        `log s^2` is Fisher's z up to a constant, so its moments are digamma and trigamma functions.
        """
        df = df[~np.isnan(variances)]
        variances = variances[~np.isnan(variances)]
        if len(variances) < FEWEST_OUTCOMES:
            raise DataError(
                f"Moderation learns from the other outcomes, and needs {FEWEST_OUTCOMES} that can be tested; there are "
                f"{len(variances)}. Use variance='pooled'."
            )
        degrees, position = np.unique(df / 2, return_inverse=True)
        unbiased = np.log(variances) - (special.digamma(degrees) - np.log(degrees))[position]
        _warn_of_outliers(unbiased)
        excess = unbiased.var(ddof=1) - special.polygamma(1, degrees)[position].mean()
        most = float(df.sum() - df.max())  # the prior cannot know more than all other outcomes together
        if excess <= special.polygamma(1, most / 2):
            return cls(float(np.average(variances, weights=df)), most)
        half = brentq(lambda half: special.polygamma(1, half) - excess, 1e-4, most / 2, xtol=1e-12)
        return cls(float(np.exp(unbiased.mean() + special.digamma(half) - np.log(half))), 2 * half)

    def posterior(self, variance: Array, df: Array) -> tuple[Array, Array]:
        """Return the moderated variance `(d0 s0^2 + d s^2) / (d0 + d)`, and its degrees of freedom `d0 + d`."""
        total = self.df + df
        return (self.df * self.variance + df * variance) / np.maximum(total, 1e-300), total


def _warn_of_outliers(log_variances: Array) -> None:
    """Warn if a few variances lie far from the rest: they make all look unlike, and so take away most of the gain."""
    distance = np.abs(log_variances - np.median(log_variances))
    is_far = distance > _FAR * np.median(distance)
    if is_far.any() and log_variances.var() > _INFLATION * log_variances[~is_far].var():
        warn(
            "unequal variances",
            f"The variances of {is_far.sum():,} outcome(s) lie far from all others, which weakens the moderation. "
            "Leave out outcomes that are almost constant, or in other units.",
        )
