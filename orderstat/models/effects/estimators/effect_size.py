"""The error of an effect size's unit where the outcome is not normal.

With heavy tails a standard deviation varies more than normal theory says, and with skew it is correlated with the
mean. Estimating both is noisy in small samples, so normal theory stays unless the control group departs from it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...._arrays import Array, as_divisor, gram, pseudo_inverse
from ....estimation.checks.residuals import FEWEST_RESIDUALS
from ....inference.estimates import Estimates
from ..study.design import Design
from ..study.moments import Moments, Sample
from .identification import Identified, rounding_floor
from .nuisance import LogSd

_NORMALITY_ALPHA = 0.05
"""The usual level, for the test of normality. A higher one would give more normal samples the noisier error."""
_SQUARED_KURTOSIS_PER_ROW = 0.4
"""The bound from which tails count as too heavy to estimate. A lower one warns of more intervals that are sound."""
_MOST_EXPLAINED = 0.99
"""The largest share of the variance of `log s` that the coefficients may explain, so that some error is left."""


class Shape(NamedTuple):
    """The skewness and kurtosis of the control group's outcomes, standardised within their cells."""

    rows: int
    skewness: float = 0.0
    kurtosis: float = 3.0

    @property
    def departs_from_normal(self) -> bool:
        """Whether Jarque and Bera's test rejects normality.

        It refers `n (skewness^2 / 6 + (kurtosis - 3)^2 / 24)` to chi-square with 2 df.
        """
        statistic = self.rows * (self.skewness**2 / 6 + (self.kurtosis - 3) ** 2 / 24)
        return bool(special.chdtrc(2, statistic) < _NORMALITY_ALPHA)

    @property
    def caution(self) -> str:
        """A warning if the tails are too heavy to be estimated from so few rows; else empty."""
        if not self.departs_from_normal or self.kurtosis**2 < _SQUARED_KURTOSIS_PER_ROW * self.rows:
            return ""
        return (
            f"The control group's outcome has heavy tails (kurtosis {self.kurtosis:.0f} in {self.rows} rows), so "
            "intervals of effect sizes may be too short. Use the effects themselves (AE), or transform the outcome."
        )


def control_shape(design: Design, sample: Sample, moments: Moments) -> Shape:
    """Return the control group's skewness and kurtosis, or the normal values if it is tiny or does not vary."""
    rows = np.flatnonzero(sample.cell < len(design.strata))
    cell = sample.cell.take(rows).astype(np.intp)
    sd = as_divisor(np.sqrt(moments.yy[0] / as_divisor(moments.n[0])))
    standard = (sample.y.take(rows) - moments.y_mean[0].take(cell)) / sd.take(cell)
    squares = standard * standard
    copies = sample.copies[rows]
    count = int(copies.sum())
    if count < FEWEST_RESIDUALS or (moments.yy[0] <= rounding_floor(moments))[design.level_of == 0].all():
        return Shape(count)
    variance, third, fourth = (copies * squares @ power / count for power in (np.ones(len(cell)), standard, squares))
    return Shape(count, float(third / variance**1.5), float(fourth / variance**2))


def log_sd_influence(design: Design, sample: Sample) -> Array:
    """Return each row's influence on `log s`, the control group's log standard deviation.

    It is `(d^2 - mean(d^2)) / (2 sum(d^2))`, for deviations `d` from the control mean, and 0 in other groups.
    """
    is_control = design.level_of[sample.cell] == 0
    totals = sample.totals * is_control
    total = as_divisor(totals.sum())
    squares = (sample.y - totals @ sample.y / total) ** 2
    return np.asarray(
        sample.row_weights * is_control * (squares - totals @ squares / total) / as_divisor(2 * totals @ squares)
    )


def empirical_log_sd(
    normal: LogSd, identified: Identified, sample: Sample, residuals: Array, bread: Array, estimates: Estimates
) -> LogSd:
    """Return `log s` with its regression on the coefficients and its residual error, from each row's influence.

    `bread` is a factor of the coefficients' inverse information, and `estimates` give the model's covariance of them.
    """
    influence = log_sd_influence(identified.design, sample)
    # As in HC3, each row is judged by the others: the largest ones shrink their own influence.
    influence = influence / (1 - 2 * np.clip(influence, 0, 0.25))
    products = residuals * influence * sample.copies
    by_cell = np.array(
        [np.bincount(sample.cell, products * term, identified.design.n_cells) for term in sample.terms().T]
    )
    covariance = gram(bread) @ np.tensordot(by_cell.T, identified.coding, 2)
    slopes = pseudo_inverse(gram(estimates.root[0, identified.kept])) @ covariance
    variance = influence**2 @ sample.copies
    explained = slopes @ covariance
    if explained > _MOST_EXPLAINED * variance:  # the model's covariance and the rows' need not agree
        slopes *= np.sqrt(_MOST_EXPLAINED * variance / explained)
        explained = _MOST_EXPLAINED * variance
    return LogSd(normal.estimate, np.sqrt([variance - explained]), identified.expand(slopes[None])[0])
