"""What can be wrong with a fit of any library, worded once."""

from ....errors import Caution

OFF_PEAK = 0.01
"""The squared distance from the maximum that could show in a p-value: that of a tenth of a standard error."""


def not_converged(library: str, fix: str = "Refit it.") -> Caution:
    text = f"{library} reports that this fit did not converge, so every result may be wrong. {fix}"
    return Caution("not converged", text)


def stopped_short(library: str, decrement: float, fix: str) -> Caution:
    """Return the caution that a fit stopped short of the likelihood's maximum.

    `decrement` is the squared length of the next Newton step, in standard errors.
    """
    text = (
        f"{library} stopped about {decrement**0.5:.2g} standard errors short of the likelihood's maximum, so every "
        f"result may be wrong. {fix}"
    )
    return Caution("not converged", text)


def penalised(fix: str = "Refit it without the penalty.") -> Caution:
    text = f"This fit is penalised, so its estimates are biased and its tests do not hold their level. {fix}"
    return Caution("penalised", text)
