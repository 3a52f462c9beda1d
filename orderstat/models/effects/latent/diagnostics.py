"""Fit indices, loadings and reliabilities."""

from typing import Any

import numpy as np
from scipy import special

from ...._arrays import Array, correlation, gram, norms
from .patterns import CellPatterns
from .structure import Structure


def fit_indices(
    structure: Structure, patterns: CellPatterns, theta: Array, n_free: int, saturated: tuple[Array, Array] | None
) -> dict[str, float]:
    """Return the likelihood-ratio test against the saturated model, and indices of fit. CFI and RMSEA are lavaan's.

    With the noncentrality `d = max(chisq - df, 0)`, `CFI = 1 - d / max(d, d_baseline)` and
    `RMSEA = sqrt(cells d / (df N))`. The baseline has free means and variances, and no covariances, in each cell.
    """
    mean, cov = structure.implied(theta)
    sizes = patterns.cell_sizes
    cells, width = mean.shape
    total = sizes.sum()
    loglik = patterns.loglik_and_scores(mean, cov)[0]
    df = cells * width * (width + 3) // 2 - n_free
    chisq = pvalue = cfi = rmsea = srmr = np.nan
    if saturated is not None:
        saturated_loglik = patterns.loglik_and_scores(*saturated)[0]
        chisq = max(2 * (saturated_loglik - loglik), 0.0)
        noncentrality = max(chisq - df, 0) if df else 0
        baseline_chisq = 2 * (saturated_loglik - patterns.loglik_and_scores(*patterns.independent())[0])
        baseline_df = cells * width * (width - 1) / 2
        pvalue = special.chdtrc(df, chisq) if df else np.nan
        cfi = 1 - noncentrality / max(baseline_chisq - baseline_df, noncentrality) if noncentrality else 1
        rmsea = np.sqrt(cells * noncentrality / (max(df, 1) * total))
        sd = correlation(saturated[1])[1]
        cov_residuals = np.tril((saturated[1] - cov) / gram(sd[..., None]))
        mean_residuals = (saturated[0] - mean) / sd
        squares = (cov_residuals**2).sum(axis=(1, 2)) + norms(mean_residuals) ** 2
        srmr = sizes @ np.sqrt(squares / (width * (width + 3) / 2)) / total
    return {
        "chisq": float(chisq),
        "df": df,
        "pvalue": float(pvalue),
        "cfi": float(cfi),
        "rmsea": float(rmsea),
        "srmr": float(srmr),
        "loglik": loglik,
        "aic": 2 * n_free - 2 * loglik,
        "bic": float(n_free * np.log(total) - 2 * loglik),
    }


def indicator_table(structure: Structure, theta: Array, root: Array) -> list[dict[str, Any]]:
    """Return each indicator's latent variable, loading and its error, intercept and reliability.

    Reliability is the share of an indicator's variance within the cells that is not error.
    """
    local = structure.local(theta)
    sizes = structure.design.counts[structure.cells]
    reliability = 1 - sizes @ local.errors / (sizes @ np.einsum("cii->ci", structure.implied(theta)[1]))
    errors = dict(zip(structure.names, norms(root), strict=True))
    return [
        {
            "name": name,
            "latent": structure.variables[owner],
            "loading": float(local.loadings[0, index]),
            "se": float(errors.get(f"Loading[{name}]", 0)),
            "intercept": float(local.levels[0, index] - local.loadings[0, index] * structure.centre[owner]),
            "reliability": float(reliability[index]),
        }
        for index, (name, owner) in enumerate(zip(structure.observed, structure.owner, strict=True))
        if structure.has_error[index]
    ]
