"""Score tests of proportional hazards and of proportional odds."""

from collections.abc import Mapping

import numpy as np
from scipy import special, stats

from ..._arrays import Array, pseudo_inverse

_FEWEST_EVENTS = 10
"""The fewest events for which proportional hazards are tested, as a rule of thumb for a large-sample test."""
_ROWS_PER_PARAMETER = 4
"""The fewest rows for each parameter of the alternative to proportional odds, as a rule of thumb for its test."""
_MOST_PARAMETERS = 500
"""The most parameters of the alternative to proportional odds, since the test's time grows with their cube."""


def hazards_pvalues(residuals: Array, times: Array, terms: Mapping[str, Array]) -> dict[str, float]:
    """Return each term's p-value in Grambsch and Therneau's (1994) test of proportional hazards.

    It tests whether the term's scaled Schoenfeld residuals change with the rank of time. `terms` has the rows that give
    each term's coefficients.
    """
    ranks = stats.rankdata(times) - (len(times) + 1) / 2
    if len(times) < _FEWEST_EVENTS or not ranks.any():
        return dict.fromkeys(terms, 1.0)
    inverse = pseudo_inverse(residuals.T @ residuals / len(times))
    slope = inverse @ (ranks @ residuals) / np.sqrt(ranks @ ranks)
    pvalues = {}
    for name, rows in terms.items():
        statistic = rows @ slope @ pseudo_inverse(rows @ inverse @ rows.T) @ rows @ slope
        pvalues[name] = float(special.chdtrc(max(np.linalg.matrix_rank(rows), 1), statistic))
    return pvalues


def odds_pvalue(x: Array, predictor: Array, thresholds: Array, y: Array, frequencies: Array) -> float:
    """Return the p-value of the score test of proportional odds, or 1 if the data are too sparse.

    The alternative is a cumulative logit model with separate coefficients at each threshold.
    """
    count = len(thresholds)
    design = np.column_stack([np.ones(len(x)), x])
    if count < 2 or count * design.shape[1] > min(frequencies.sum() / _ROWS_PER_PARAMETER, _MOST_PARAMETERS):
        return 1.0
    below = special.expit(thresholds - predictor[:, None])
    density = below * (1 - below)
    inverse_chance = 1 / np.maximum(np.diff(below, axis=1, prepend=0, append=1), 1e-12)  # of each category
    scores = -density * np.diff((y[:, None] == np.arange(count + 1)) * inverse_chance, axis=1)
    information = np.zeros((count, design.shape[1]) * 2)
    for cut in range(count):
        diagonal = density[:, cut] ** 2 * (inverse_chance[:, cut] + inverse_chance[:, cut + 1])
        information[cut, :, cut] = design.T @ (design * (frequencies * diagonal)[:, None])
        if cut:
            off_diagonal = -density[:, cut] * density[:, cut - 1] * inverse_chance[:, cut]
            with_previous = design.T @ (design * (frequencies * off_diagonal)[:, None])
            information[cut, :, cut - 1] = information[cut - 1, :, cut] = with_previous
    score = ((scores * frequencies[:, None]).T @ design).ravel()
    statistic = score @ pseudo_inverse(information.reshape(len(score), -1)) @ score
    df = (count - 1) * x.shape[1]
    # Sparse categories give the statistic a heavier tail than the chi-square's.
    denominator_df = np.bincount(y, frequencies).min() + 10
    return float(special.fdtrc(df, denominator_df, statistic / df))
