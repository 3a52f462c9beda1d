"""The estimates of studies that have not been run: what planning needs of this family."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._options import choice
from ...inference.estimates import Estimates
from .complete import MultivariateRegression, between_design
from .layout import Layout
from .options import COVARIANCE
from .sampling import draw_normal


@dataclass(frozen=True, eq=False)
class PlannedStudy:
    """A study of normal outcomes with `(groups, occasions)` means, and a covariance that all groups share."""

    means: Array
    cov_factor: Array
    covariance: str

    def __post_init__(self) -> None:
        choice("covariance", self.covariance, COVARIANCE.choices[:2])

    def draw(self, sizes: Array, size: int, rng: np.random.Generator) -> Estimates | None:
        """Draw the estimates of `size` replications with these group sizes; return `None` if those are too small."""
        groups, occasions = self.means.shape
        if not sizes.all() or sizes.sum() <= groups:
            return None
        layout = Layout({}, {"group": [str(group) for group in range(groups)]})
        design = between_design(layout, np.repeat(np.arange(groups), sizes), np.zeros((sizes.sum(), 0)))
        regression = MultivariateRegression(design, occasions, self.covariance == "compound-symmetry")
        drawn = draw_normal(regression, self.means.ravel(), self.cov_factor, size, rng)
        return regression.estimates(*drawn, has_likelihood=regression.is_symmetric or design.df >= occasions)
