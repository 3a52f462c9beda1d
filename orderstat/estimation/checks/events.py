"""Whether binary or count outcomes have too few events, or vary more than their model allows."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array
from ...errors import Applies, Caution, DataError
from ...inference.model import Method


def few_events(events: Array, sizes: Array, *, is_binary: bool, check_by: str, wald_fix: str) -> list[Caution]:
    """Return the cautions about too few events, from each independent group's events and size.

    A small group beside a large one skews every statistic. A Wald statistic also takes each group's variance from its
    own few events, and so favours low counts.
    """
    cautions = []
    imbalance = sizes.max() / sizes.min()
    rate = events.sum() / sizes.sum()
    expected = sizes.min() * (min(rate, 1 - rate) if is_binary else rate)
    if expected < 2 and imbalance >= 2:
        text = (
            f"The smallest group would have only {expected:.1f} events or non-events at the overall rate, so tests can "
            f"reject too often, unless they use {check_by}."
        )
        cautions.append(Caution("few events", text))
    fewest = (np.minimum(events, sizes - events) if is_binary else events).min()
    if fewest < (10 if imbalance >= 1.5 else 5):
        text = (
            f"With few events (one group has only {fewest:.0f} event(s) or non-events), a Wald test can reject twice "
            f"too often. {wald_fix}"
        )
        cautions.append(Caution("few events", text, Applies.TO_WALD))
    return cautions


def unequal_arms(counts: Array, family: str) -> list[Caution]:
    """Return a caution if one arm has few clusters and another at least twice as many. `counts` has their numbers."""
    counts = counts[counts > 1]  # an arm in one cluster is refused anyway
    if not len(counts) or counts.min() >= 15 or counts.max() < 2 * counts.min():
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
        return float(special.chdtrc(self.df, self.ratio * self.df))

    @property
    def is_clear(self) -> bool:
        """Whether the overdispersion is both large and far beyond chance."""
        return self.ratio > 1.3 and self.pvalue < 0.005

    def __str__(self) -> str:
        return f"The counts vary {self.ratio:.1f} times as much as {self.family} model allows"


def is_hint_of_overdispersion(ratio: Array | float, df: float) -> Array:
    """Return whether Pearson's chi-square over its degrees of freedom hints at overdispersion.

    Small samples seldom prove overdispersion that is large enough to matter, so a p-value below .25 counts.
    """
    return np.asarray(special.chdtrc(df, ratio * df) < 0.25)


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
    if dispersion.ratio > 1.1 and is_hinted and (dispersion.df < 100 or dispersion.is_clear):
        text = f"{dispersion}, so its p-values may be too small. Leave variance out, or use variance='HC3'."
        return False, [], [Caution("overdispersion", text)]
    assumption = "equal their mean" if dispersion.family == "a Poisson" else "be binomial"
    return False, [Method(f"The counts' variance is taken to {assumption}.")], []
