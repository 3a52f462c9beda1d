"""What is known about a quantity before any data: that it is a probability, say, or a ratio of two rates."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Range(NamedTuple):
    """The limits of a quantity, and its value where no groups differ."""

    low: float
    high: float
    if_equal: tuple[float, float] = (0.3, 0.6)
    """The quantity's value if all probabilities or rates in it were 0.3, and if they were 0.6."""

    @property
    def no_effect(self) -> float:
        """The value that says "no difference", such as 1 for a ratio; NaN for a quantity that compares nothing."""
        return float(f"{self.if_equal[0]:.12g}") if np.isclose(*self.if_equal, rtol=1e-9, atol=1e-12) else np.nan


PROBABILITY = Range(0, 1)
RATE = Range(0, np.inf)


def range_of_sum(parts: Sequence[tuple[float, Range]]) -> Range:
    """Return the range of a weighted sum of quantities with these ranges."""
    ends = np.sort([(weight * term.low, weight * term.high) for weight, term in parts if weight] or [(0, 0)]).sum(
        axis=0
    )
    if_equal = np.sum([weight * np.array(term.if_equal) for weight, term in parts], axis=0)
    return Range(ends[0], ends[1], tuple(if_equal))


def range_of_operation(name: str, rule: Callable[..., Any], arguments: Sequence[Range | None]) -> Range | None:
    """Return the range of an operation's result, or `None` if it is not known.

    Arithmetic on what cannot be negative is monotone in each argument, so its limits lie at the corners.
    """
    base = arguments[0]
    if name == "exp" or (name == "^" and base and 0 < base.low == base.high):
        return Range(0, np.inf, (1, 1))
    if name in LINKS:
        return LINKS[name].range
    known = [argument for argument in arguments if argument is not None]
    if name == "log" or len(known) < len(arguments):
        return None
    if_equal = tuple(rule(*(np.array(argument.if_equal) for argument in known))[0])
    if any(argument.low < 0 for argument in known[: 1 if name == "^" else 2]):
        return Range(-np.inf, np.inf, if_equal)
    corners = rule(*np.meshgrid(*((float(argument.low), float(argument.high)) for argument in known)))[0]
    return Range(np.nanmin(corners), np.nanmax(corners), if_equal)


class LinkFunction(NamedTuple):
    """A link function of a generalized linear model, with its inverse and the range of the mean."""

    link: Callable[[Any], Any]
    inverse: Callable[[Any], tuple[Any, Any]]
    """The inverse link, which returns the mean and its derivative."""
    range: Range


def _logistic(x: Any) -> tuple[Any, Any]:
    """Return the logistic distribution function and its density."""
    return special.expit(x), special.expit(x) * special.expit(-x)


def _normal(x: Any) -> tuple[Any, Any]:
    """Return the standard normal distribution function and its density."""
    return special.ndtr(x), np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


LINKS = {
    "logit link": LinkFunction(special.logit, _logistic, PROBABILITY),
    "probit link": LinkFunction(special.ndtri, _normal, PROBABILITY),
    "cloglog link": LinkFunction(
        lambda p: np.log(-np.log1p(-p)), lambda x: (-np.expm1(-np.exp(x)), np.exp(x - np.exp(x))), PROBABILITY
    ),
    "log link": LinkFunction(np.log, lambda x: (np.exp(x), np.exp(x)), RATE),
    "inverse link": LinkFunction(np.reciprocal, lambda x: (1 / np.maximum(x, 0), -1 / x**2), RATE),
}
"""The link functions, by the name of the operation that applies the inverse. No user can write those names."""
