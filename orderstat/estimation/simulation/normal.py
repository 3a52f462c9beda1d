"""The least that a model can be: estimates that are about normal, with their covariance; and draws of both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Array, apply
from ...inference.estimates import Df, Estimates, Scale
from ...inference.model import Description, Method, Model, Simulation
from ...inference.sampling import NO_DRAWS, NORMAL_DRAWS, WISHART_DRAWS, Errors, SamplingPlan, batch_size
from ...language.vocabulary import Vocabulary
from ..abilities import Abilities
from ..covariance.degrees import Block

ONLY_ESTIMATES = Abilities(NORMAL_DRAWS, "only estimates and their covariance were given")
"""The abilities of a `normal_model`."""


def normal_model(
    title: str, vocabulary: Vocabulary, theta: Array, root: Array, df: float | None, nobs: int | None
) -> Model:
    """Return the model of normal estimates `theta` with the covariance `root @ root.T`.

    With `df`, that is a known matrix times an estimated variance.
    """
    estimates = Estimates(theta[None], root[None], Df(np.inf if df is None else float(df)))
    reference = "their covariance is taken as known"
    if np.isfinite(estimates.df.nominal):
        reference = f"there are {df:g} residual degrees of freedom"
    return Model(
        vocabulary,
        estimates,
        Description(title, nobs, [Method(f"The estimates are taken to be normally distributed; {reference}.")]),
        ONLY_ESTIMATES.methods(),
        ONLY_ESTIMATES.simulation(NormalSampler(estimates)),
    )


def with_cluster_df(model: Model, cluster: Array | None) -> Model:
    """Return the model with a Wishart covariance on the clusters less one, also in null simulation.

    This is for a sandwich without leverages.
    """
    if cluster is None:
        return model
    df = float(cluster.max())
    if isinstance(model.simulation.sampler, NormalSampler):
        model = replace(model, simulation=Simulation(BlockSampler(model.root, [Block(slice(None), df)])))
    return replace(model, estimates=replace(model.estimates, df=Df(df, is_wishart=True)))


@dataclass(frozen=True, eq=False)
class NormalSampler:
    """The sampler of a model known only by its estimates: normal draws, with a chi-square variance if it has `df`."""

    estimates: Estimates

    @property
    def plan(self) -> SamplingPlan:
        return NORMAL_DRAWS if self.estimates.df.is_one_variance else NO_DRAWS

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return batch_size(self.estimates.root.size)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Draw normal estimates about `theta`, and with finite degrees of freedom a scale `sqrt(chi-square / df)`."""
        root = self.estimates.root
        df = self.estimates.df.nominal
        drawn = theta + apply(root, rng.standard_normal((size, root.shape[2])))
        scale = None if np.isinf(df) else Scale(np.sqrt(rng.chisquare(df, size) / df))
        return [Estimates(drawn, root, Df(df), scale=scale)]


@dataclass(frozen=True, eq=False)
class BlockSampler:
    """The sampler of normal estimates whose covariance has blocks of Wishart matrices or scaled chi-squares."""

    root: Array
    blocks: Sequence[Block]

    plan = WISHART_DRAWS

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return batch_size(self.root.size + self.root.shape[1] ** 2)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Draw normal estimates about `theta`, and independently each block of their estimated covariance."""
        drawn = theta + apply(self.root[None], rng.standard_normal((size, self.root.shape[1])))
        roots = np.repeat(self.root[None], size, axis=0)
        for columns, df, is_wishart in self.blocks:
            if not np.isfinite(df):
                continue
            block_root = self.root[:, columns]
            if is_wishart:
                roots[..., columns] = block_root @ bartlett(rng, np.full(size, df), block_root.shape[1]) / np.sqrt(df)
            else:
                roots[..., columns] *= np.sqrt(rng.chisquare(df, size) / df)[:, None, None]
        return [Estimates(drawn, roots)]


def bartlett(rng: np.random.Generator, df: Array, width: int) -> Array:
    """Draw for each of `df` a triangular factor of a standard Wishart matrix, by Bartlett's decomposition."""
    column_df = np.maximum(df[..., None] - np.arange(width), 0)
    triangle = np.tril(rng.standard_normal((*df.shape, width, width)), -1) * (column_df > 0)[..., None, :]
    triangle[..., np.arange(width), np.arange(width)] = np.sqrt(rng.gamma(column_df / 2, 2))
    return np.asarray(triangle)
