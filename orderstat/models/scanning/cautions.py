"""Whether a scan's outcomes have the errors that its tests assume.

Normal residuals have the same shape whatever the estimates are, so the discoveries can be checked as well as any.
The thresholds trade missed faults against needless cautions. "Many outcomes" in docs/validation.md has both rates.
"""

import numpy as np
from scipy import special

from ..._arrays import Array, as_divisor, norms
from ..._batches import generator
from ...errors import Caution
from ...estimation.regression.least_squares import LeastSquares
from ...inference.sampling import batch_size

MOST_CHECKED = 200
"""The most discoveries whose residuals are checked one by one, which bounds the time that takes."""
_CHANCE = 0.05
"""The share of normal outcomes whose residuals count as uneven."""
_CLEAR = 0.001
"""The p-value below which skewness is clear. A count of uneven discoveries is held to twice this."""
_UNEQUAL = 1.5
"""The smallest ratio of variances that gets a caution. A smaller one does little harm."""
_BY_ROTATION = 0.02
"""The p-value, from random rotations of the residuals, up to which unequal spread is clear."""
_SKEWED = 0.25
"""The smallest skewness that gets a caution. It is low, as small groups' residuals show only part of the errors'."""
_CONSEQUENCE = "More of the discoveries may be false than the level says."
_ONE_BY_ONE = "check an outcome with result(outcome), which gives a second opinion."
_FEWEST_DF = 4
"""The fewest residual degrees of freedom at which an outcome's residuals are judged; a rule of thumb."""
_FEWEST_POOLED = 20
"""The fewest outcomes whose pooled residuals are judged; a rule of thumb."""
_UNEVEN_SHARE = 0.2
"""The smallest share of uneven discoveries that gets a caution, which is four times what chance gives."""


def pooled_count(x: LeastSquares) -> int:
    """Return how many outcomes' residuals to pool: fewer in a large design, where each may need a separate fit."""
    return int(np.clip(1e8 / (x.nobs * x.rank**2), _FEWEST_POOLED, 1000))


def residual_cautions(x: LeastSquares, some: Array, strongest: Array) -> list[Caution]:
    """Return a caution if the outcomes' residuals are unequally spread, are skewed, or have outliers.

    `some` outcomes stand for all, and `strongest` holds the strongest discoveries.
    """
    if x.df < _FEWEST_DF:
        return []
    residuals = _studentized(x, some)
    # What all outcomes share in a row is one draw, and so no evidence about their distribution.
    residuals -= (np.nansum(residuals, axis=1) / as_divisor(1.0 * (~np.isnan(residuals)).sum(axis=1)))[:, None]
    if residuals.shape[1] >= _FEWEST_POOLED and (cautions := _unequal_spread(x, residuals) or _skew(residuals)):
        return cautions
    return _uneven_discoveries(x, strongest)


def _studentized(x: LeastSquares, y: Array) -> Array:
    """Return the internally studentized residuals, with NaN where a row has none.

    Outcomes with too few residuals, or with an exact fit, are left out.
    """
    is_present = ~np.isnan(y)
    if is_present.all():
        residuals = x.fit(y)[1]
        leverages = np.broadcast_to(x.leverage[:, None], y.shape)
    else:
        bases = is_present.T[:, :, None] * x.basis
        projections = bases @ np.linalg.pinv(bases.mT @ bases, 1e-10, hermitian=True)
        y = np.nan_to_num(y)
        residuals = is_present * y - np.einsum("oik,ko->io", projections, x.basis.T @ y)
        leverages = (projections * bases).sum(axis=2).T
    has_residual = is_present & (leverages < 1 - 1e-6)
    df = (has_residual * (1 - leverages)).sum(axis=0)
    size = norms(residuals.T)
    is_inexact = size > 1e-10 * norms(y.T)
    is_judged = (df > _FEWEST_DF - 0.5) & is_inexact  # df is a whole number only up to rounding
    variances = np.where(has_residual, 1 - leverages, np.nan) * size**2 / as_divisor(df)
    return np.asarray(residuals[:, is_judged] / np.sqrt(variances[:, is_judged]))


def _unequal_spread(x: LeastSquares, residuals: Array) -> list[Caution]:
    """Return a caution if the rows' mean squared residuals over all outcomes clearly depend on the design."""
    counts = (~np.isnan(residuals)).sum(axis=1)
    scaled = np.nan_to_num(residuals) / np.sqrt(as_divisor(1.0 * counts) * np.nanmean(residuals**2))[:, None]
    excess = np.where(counts > 0, norms(scaled) ** 2 - 1, 0)
    scores = x.basis.T @ excess
    least, most = np.quantile((1 + x.basis @ scores)[counts > 0], [0.02, 0.98])
    if most < _UNEQUAL * least or np.mean(_rotated_scores(x, scaled) >= norms(scores)) > _BY_ROTATION:
        return []
    text = (
        f"Over {residuals.shape[1]:,} outcomes, the residuals' spread differs between the groups, or changes with a "
        f"covariate. {_CONSEQUENCE} If larger values vary more, scan their logarithms; otherwise {_ONE_BY_ONE}"
    )
    return [Caution("unequal variances", text)]


def _rotated_scores(x: LeastSquares, scaled: Array) -> Array:
    """Return the lengths of the scores for unequal spread after 200 random rotations of the residuals.

    With equal spread every rotation is as likely as the data, however the outcomes are correlated. Only the largest
    principal components are rotated, since the many small ones add about the same to each row.
    """
    free = np.maximum(1 - x.leverage, 1e-6)
    sizes = np.linalg.svd(scaled * np.sqrt(free)[:, None], compute_uv=False)[: min(x.df, 20)]
    rng = generator(0, 2)
    lengths = []
    for _ in range(200):
        axes = np.linalg.qr(x.fit(rng.standard_normal((x.nobs, len(sizes))))[1])[0]
        squares = axes**2 @ sizes**2 / free
        lengths.append(norms(x.basis.T @ (squares - squares.mean())))
    return np.array(lengths)


def _skew(residuals: Array) -> list[Caution]:
    """Return a caution if the residuals' skewness, averaged over the outcomes, is both sizeable and significant."""
    skewness = np.nanmean(residuals**3, axis=0)
    average = skewness.mean()
    by_chance = -special.ndtri(_CLEAR / 2) * skewness.std() / np.sqrt(len(skewness))
    if abs(average) < max(_SKEWED, by_chance):
        return []
    text = (
        f"Over {len(skewness):,} outcomes, the residuals are skewed (average skewness {average:.1f}). {_CONSEQUENCE} "
        f"Scan logarithms or ranks, or {_ONE_BY_ONE}"
    )
    return [Caution("not normal", text)]


def _uneven_discoveries(x: LeastSquares, y: Array) -> list[Caution]:
    """Return a caution if more of these outcomes have uneven residuals than chance explains.

    This finds a fault that only some outcomes have. The reference is simulated normal outcomes that lack the same
    values.
    """
    unevenness = _unevenness(x, y)
    if len(unevenness) < 3:
        return []
    n_simulated = max(min(pooled_count(x), batch_size(x.nobs)), 100)
    normal = generator(0, 1).standard_normal((x.nobs, n_simulated))
    normal[np.isnan(y)[:, np.arange(normal.shape[1]) % y.shape[1]]] = np.nan
    critical = np.quantile(_unevenness(x, normal), 1 - _CHANCE)
    is_uneven = unevenness > critical + 1e-9
    n_uneven = int(is_uneven.sum())
    is_rare = n_uneven < _UNEVEN_SHARE * len(unevenness)
    if is_rare or special.bdtrc(n_uneven - 1, len(unevenness), _CHANCE) > 2 * _CLEAR:
        return []
    text = (
        f"In {n_uneven} of the {len(unevenness)} strongest outcomes the residuals are unequally spread or have "
        f"outliers, where chance gives 1 in 20. {_CONSEQUENCE} Scan logarithms or ranks, or {_ONE_BY_ONE}"
    )
    return [Caution("not normal", text)]


def _unevenness(x: LeastSquares, y: Array) -> Array:
    """Return twice Breusch and Pagan's (1979) statistic for each outcome, in the form that heavy tails raise too."""
    squares = _studentized(x, y) ** 2
    return norms(np.nan_to_num(squares / np.nanmean(squares, axis=0) - 1).T @ x.basis) ** 2
