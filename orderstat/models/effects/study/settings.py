"""The options of an effects model, checked against each other and against the design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._arrays import Array
from ...._options import listing, real
from ....errors import DataError
from ....estimation.options import ROBUST
from ....frames.columns import label
from ....inference.model import Method
from .design import Design

_ROUNDING_OF_SHARES = 0.0101
"""How far given shares may miss a sum of 1: just enough for rounded ones, such as three times 0.33."""


@dataclass(frozen=True, eq=False)
class Settings:
    """How an effects model is estimated, and which of its shares and covariate means are random."""

    estimator: str
    variance: str
    group_weights: str
    """The kind of the cells' shares: `stochastic`, `fixed`, `equal` or `known`."""
    covariate_means: str
    """The kind of the covariate means: `stochastic`, `fixed` or `known`."""
    stratum_weights: Array | None = None
    known_means: Array | None = None
    """The given population means, as `(strata, features)`."""
    variance_is_default: bool = False

    @classmethod
    def of(cls, design: Design, estimator: str, variance: str, group_weights: Any, covariate_means: Any) -> "Settings":
        """Return the settings for options that are checked already, as far as they can be without the design."""
        weights = means = None
        if hasattr(group_weights, "items"):
            weights = known_shares(_by_stratum(design, "group_weights", dict(group_weights.items())))
            group_weights = "known"
        if hasattr(covariate_means, "items"):
            means = _known_means(design, dict(covariate_means.items()))
            covariate_means = "known"
        default = "stochastic" if group_weights == "stochastic" else "fixed"
        return cls(estimator, variance, group_weights, covariate_means or default, weights, means)

    @property
    def random_shares(self) -> bool:
        return self.group_weights == "stochastic"

    @property
    def random_means(self) -> bool:
        return self.covariate_means == "stochastic"

    @property
    def robust(self) -> bool:
        return self.variance in ROBUST

    def has_random_design(self, design: Design) -> bool:
        """Return whether a new sample would have other cell sizes or other covariates."""
        return self.random_shares or (self.random_means and bool(design.features))

    def describe(self, design: Design) -> list[str]:
        """Return the report's sentences on the group weights, the covariate means and the interactions."""
        shares = {
            "stochastic": "Group weights are stochastic: the cell sizes would differ in a new sample.",
            "fixed": "Group weights are fixed at the observed shares: a new sample would have the same cell sizes.",
            "equal": "Group weights are fixed: each observed category counts equally.",
            "known": "Group weights are fixed at the given population shares.",
        }
        means = {
            "stochastic": "Covariate means are stochastic: their sampling error is included.",
            "fixed": "Covariate means are fixed at their sample values.",
            "known": "Covariate means are fixed at the given population values.",
        }
        # Without covariates the groups' weights change no effect, so a paper need not give them.
        weights = shares[self.group_weights]
        lines = [Method(weights) if design.categorical or design.features else weights]
        if design.features:
            lines.append(Method(means[self.covariate_means]))
        if design.randomized and design.features:
            lines.append(Method("Covariate means are equal across treatments, as in a randomized design."))
        if (design.n_interacting or design.categorical) and not design.has_all_interactions:
            lines.append(Method(f"Interactions included: {listing(sorted(design.interactions)) or 'none'}."))
        return lines


def _by_stratum(design: Design, option: str, given: Mapping[Any, Any]) -> Array:
    """Return the numbers of an option that is given by category, in the order of the design's strata."""
    if not design.categorical:
        raise DataError(f"{option} is given by category, but there are no categorical covariates. Name them.")
    names = [",".join(stratum) for stratum in design.strata]
    values = {}
    for key, value in given.items():
        if isinstance(key, tuple):
            parts = list(key)
        elif len(design.categorical) > 1:
            parts = str(key).split(",")
        else:
            parts = [key]
        values[",".join(map(label, parts))] = real(f"{option} for {key!r}", value)
    if set(values) != set(names) or len(values) != len(given):
        raise DataError(
            f"{option} must have one value for each observed category of {listing(design.categorical)}: "
            f"{listing(map(repr, names))}. It has {listing(map(repr, given))}."
        )
    return np.array([values[name] for name in names])


def known_shares(shares: Array) -> Array:
    """Check that population shares sum to 1 but for rounding, and return them rescaled to do so exactly."""
    if (shares < 0).any() or abs(shares.sum() - 1) > _ROUNDING_OF_SHARES:
        raise DataError(f"group_weights must be shares of at least 0 that sum to 1; these sum to {shares.sum():g}.")
    return np.asarray(shares / shares.sum())


def _known_means(design: Design, given: Mapping[Any, Any]) -> Array:
    """Return the given population means of the covariates, as `(strata, features)`."""
    names = [feature.name for feature in design.features]
    if design.adjusted:
        raise DataError(
            "Known covariate means cannot be combined with adjust. Leave them out, or list every covariate as "
            "categorical or continuous, with interactions=[]."
        )
    if design.family != "gaussian":
        raise DataError(
            f"Known covariate means do not determine an average effect for family={design.family!r}. "
            "Use covariate_means='fixed', or a conditional effect such as AE10[age=30]."
        )
    if set(map(str, given)) != set(names) or not names:
        raise DataError(
            f"covariate_means must give the mean of each continuous covariate: {listing(names) or 'there is none'}."
        )
    means = np.empty((len(design.strata), len(names)))
    for name, value in given.items():
        option = f"covariate_means of {name!r}"
        by_category = isinstance(value, Mapping)
        means[:, names.index(str(name))] = _by_stratum(design, option, value) if by_category else real(option, value)
    return means
