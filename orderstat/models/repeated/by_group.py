"""A covariance for each group: the multivariate form of Welch's test."""

from dataclasses import replace

import numpy as np

from ..._arrays import triangular
from ...errors import DataError
from ...estimation.covariance.degrees import Block, SeparateWisharts
from ...estimation.regression.least_squares import LeastSquares
from ...estimation.simulation.normal import BlockSampler
from ...inference.estimates import Estimates
from ...inference.model import Model
from .abilities import BY_GROUP
from .reading import Study

_FEWEST_PEOPLE = 3
"""The fewest people in a group with a covariance of its own. Two would leave it one degree of freedom at most."""


def with_covariance_by_group(model: Model, study: Study, design: LeastSquares) -> Model:
    """Return the model with a sandwich covariance in which each group has a residual covariance `S_g` of its own.

    Each group adds `X_g'X_g (x) S_g` to the meat. Without covariates, a group's means get `S_g / n_g`.
    """
    residuals = design.fit(study.y)[1]
    group_roots = []
    dfs = []
    for group in np.unique(study.group):
        rows = study.group == group
        df = rows.sum() - design.leverage[rows].sum()
        if rows.sum() < _FEWEST_PEOPLE:
            raise DataError(
                f"{study.layout.groups[group]} has {rows.sum()} person(s), too few for a covariance of its own. "
                "Merge it with another group, or leave covariance out."
            )
        _, singular, axes = np.linalg.svd(design.basis[rows], full_matrices=False)
        is_spanned = singular > 1e-9
        term_root = design.bread @ (axes.T * singular)[:, is_spanned]
        group_roots.append(np.kron(term_root, triangular(residuals[rows]).T / np.sqrt(df)))
        dfs.append(float(df))
    ends = np.cumsum([part.shape[1] for part in group_roots])
    blocks = [Block(slice(end - part.shape[1], end), df) for end, part, df in zip(ends, group_roots, dfs, strict=True)]
    root = np.hstack(group_roots)
    estimates = Estimates(
        model.estimates.theta, root[None], SeparateWisharts(design.df, is_wishart=True, blocks=blocks)
    )
    simulation = BY_GROUP.simulation(BlockSampler(root, blocks))
    return replace(model, estimates=estimates, methods=BY_GROUP.methods(), simulation=simulation)
