"""Whether binary or count outcomes have too few events, or vary more than their model allows."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array
from ...errors import Applies, Caution, DataError
from ...inference.model import Method

_FEW_EXPECTED = 2
"""The smallest group's expected events below which very unequal sizes get a caution, as a rule of thumb."""
_FEW_EVENTS = 5
"""A group's events below which a Wald test gets a caution, by the usual rule of thumb."""
_FEW_EVENTS_IF_UNEQUAL = 10
"""The stricter rule of thumb for groups of unequal size, which skew the statistic."""
_UNEQUAL = 1.5
"""The ratio of the largest size to the smallest from which groups count as unequal, as a rule of thumb."""
_VERY_UNEQUAL = 2
"""The ratio of sizes from which groups or arms count as very unequal, as a rule of thumb."""
_FEW_CLUSTERS_IN_ARM = 15
"""The number of clusters below which the smaller of very unequal arms gets a caution, as a rule of thumb."""
OVERDISPERSION_HINT = 0.25
"""The p-value that hints at overdispersion, which is lax because small samples seldom prove one that matters."""
_CLEAR_LEVEL = 0.005
"""The p-value below which overdispersion is beyond chance, which is strict so that clean data are seldom warned of."""
_LARGE_DISPERSION = 1.3
"""The dispersion beyond which it counts as large, as a rule of thumb: unscaled errors should then be 14% larger."""
_NOTABLE_DISPERSION = 1.1
"""The dispersion up to which unscaled errors get no caution, as a rule of thumb: scaling would add under 5%."""
_FEW_DF = 100
"""The degrees of freedom below which a mere hint of overdispersion gets a caution, as a rule of thumb."""


def few_events(events: Array, sizes: Array, *, is_binary: bool, check_by: str, wald_fix: str) -> list[Caution]:
    """Return the cautions about too few events, from each independent group's events and size.

    A small group beside a large one skews every statistic. A Wald statistic also takes each group's variance from its
    own few events, and so favours low counts.
    """
    cautions = []
    or_non_events = " or non-events" if is_binary else ""
    imbalance = sizes.max() / sizes.min()
    rate = events.sum() / sizes.sum()
    expected = sizes.min() * (min(rate, 1 - rate) if is_binary else rate)
    if expected < _FEW_EXPECTED and imbalance >= _VERY_UNEQUAL:
        text = (
            f"The smallest group would have only {expected:.1f} events{or_non_events} at the overall rate, so tests "
            f"can reject too often, unless they use {check_by}."
        )
        cautions.append(Caution("few events", text))
    fewest = (np.minimum(events, sizes - events) if is_binary else events).min()
    if fewest < (_FEW_EVENTS_IF_UNEQUAL if imbalance >= _UNEQUAL else _FEW_EVENTS):
        text = (
            f"With few events (one group has only {fewest:.0f} event(s){or_non_events}), a Wald test can reject twice "
            f"too often. {wald_fix}"
        )
        cautions.append(Caution("few events", text, Applies.TO_WALD))
    return cautions


def unequal_arms(counts: Array, family: str) -> list[Caution]:
    """Return a caution if one arm has few clusters and another far more. `counts` has their numbers."""
    counts = counts[counts > 1]  # an arm in one cluster is refused anyway
    if not len(counts) or counts.min() >= _FEW_CLUSTERS_IN_ARM or counts.max() < _VERY_UNEQUAL * counts.min():
        return []
    text = (
        f"One arm has {counts.min()} clusters and another {counts.max()}. With {family} outcomes, tests that the "
        "small arm is lower can then reject twice too often. Use half your alpha for those."
    )
    return [Caution("unequal arms", text)]


class Dispersion(NamedTuple):
    """Pearson's chi-square over its degrees of freedom, which a Poisson model expects to be 1."""

    ratio: float
    df: float
    family: str = "a Poisson"

    @property
    def pvalue(self) -> float:
        """The one-sided p-value of Pearson's chi-square test."""
        return float(special.chdtrc(self.df, self.ratio * self.df))

    @property
    def is_clear(self) -> bool:
        """Whether the overdispersion is both large and far beyond chance."""
        return self.ratio > _LARGE_DISPERSION and self.pvalue < _CLEAR_LEVEL

    def __str__(self) -> str:
        return f"The counts vary {self.ratio:.1f} times as much as {self.family} model allows"


def is_hint_of_overdispersion(ratio: Array | float, df: float) -> Array:
    """Return whether Pearson's chi-square over its degrees of freedom hints at overdispersion."""
    return np.asarray(special.chdtrc(df, ratio * df) < OVERDISPERSION_HINT)


def chosen_dispersion(
    dispersion: Dispersion, variance: str, *, is_default: bool
) -> tuple[bool, list[str], list[Caution]]:
    """Return whether to scale the errors by the dispersion, and the notes and cautions on what was found.

    They are scaled under `variance="quasi"`, or after a hint of overdispersion where the user has not chosen.
    """
    is_hinted = bool(is_hint_of_overdispersion(dispersion.ratio, dispersion.df))
    if variance == "quasi" or (is_default and is_hinted):
        has_residual_variance = dispersion.ratio > 1e-10
        if not has_residual_variance:
            raise DataError("The counts leave no residual variance to estimate. Use variance='pooled'.")
        family = dispersion.family[len("a ") :]
        note = Method(f"{dispersion}, and the errors are scaled by that (quasi-{family}).")
        caution = Caution("overdispersion", f"{note} If the excess differs between groups, use variance='HC3'.")
        if dispersion.is_clear and is_default:
            return True, [], [caution]
        return True, [note], []
    if dispersion.ratio > _NOTABLE_DISPERSION and is_hinted and (dispersion.df < _FEW_DF or dispersion.is_clear):
        text = f"{dispersion}, so its p-values may be too small. Leave variance out, or use variance='HC3'."
        return False, [], [Caution("overdispersion", text)]
    assumption = "equal their mean" if dispersion.family == "a Poisson" else "be binomial"
    return False, [Method(f"The counts' variance is taken to {assumption}.")], []
