"""The search for the smallest sample size at which a simulated power reaches its target."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import special

Curve: TypeAlias = Callable[[int], dict[str, Any]]
"""A function that gives the row of a sample size, with each test's power and its Monte Carlo error."""


def smallest_size(
    curve: Curve, guide: Curve | None, test: str, target: float, alpha: float, step: int, largest: int
) -> int | None:
    """Return the first multiple of `step` at which the test's power reaches `target`.

    It is `None` if no size up to `largest` does. A `guide` is a quick and rough curve. It finds the neighbourhood, so
    that the true curve needs few points.
    """
    if guide is None:
        return _by_bisection(curve, test, target, step, largest, precision=0.001)
    start = _by_bisection(guide, test, target, step, largest, precision=0.03)
    return None if start is None else _from_nearby(curve, test, target, alpha, step, largest, start)


def _by_bisection(curve: Curve, test: str, target: float, step: int, largest: int, precision: float) -> int | None:
    """Return the smallest size that reaches `target`, or `None`, by doubling and then bisection.

    The search stops when its ends differ by one step, or by the share `precision`.
    """
    low = 0
    high = max(1, min(64, largest) // step)
    while curve(high * step)[test] < target:
        if (high + 1) * step > largest:
            return None
        low = high
        high = min(2 * high, largest // step)
    while high - low > max(1, int(high * precision)):
        middle = (low + high) // 2
        if curve(middle * step)[test] >= target:
            high = middle
        else:
            low = middle
    return high * step


def _from_nearby(curve: Curve, test: str, target: float, alpha: float, step: int, largest: int, n: int) -> int | None:
    """Return the smallest size that reaches `target`, or `None`, by extrapolating from the power at `n`.

    The search stops when its ends differ by one step, or by the Monte Carlo error.
    """
    low, high = 0, largest + step
    while True:
        power, error = curve(n)[test], curve(n)[f"{test}_error"]
        if power >= target:
            high = n
        else:
            low = n
        resolution = step * max(1, int(error_of_size(n, error, target, alpha) / step))
        if high <= largest and high - low <= resolution:
            return high
        if low + step > largest:
            return None
        # Power is about Phi(z_alpha + c sqrt(n)), so the size grows with the square of the distance from z_alpha.
        wanted, reached = special.ndtri([target, np.clip(power, 0.001, 0.999)]) - special.ndtri(alpha)
        guess = step * round(n * np.clip(wanted / max(reached, 0.01), 0.7, 1.4) ** 2 / step)
        guess = max(guess, n + resolution) if power < target else min(guess, n - resolution)
        n = min(max(guess, low + step), high - step, largest // step * step)


def error_of_size(n: int, error_of_power: float, target: float, alpha: float) -> float:
    """Return the Monte Carlo error of a sample size, by the delta method.

    Power is about `Phi(z_alpha + c sqrt(n))`, so its slope in `n` is `phi(z) (z - z_alpha) / (2 n)`.
    """
    z = special.ndtri(target)
    slope = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * (z - special.ndtri(alpha)) / (2 * n)
    return float(error_of_power / slope)
