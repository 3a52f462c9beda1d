"""Cautions about calls that are valid both here and in R, but code a factor differently."""

from typing import Any

import numpy as np

from .values import Categories, as_option


def position_as_level(function: str, reference: Any, factor: Categories) -> tuple[str, ...]:
    """Return a caution if a number names one reference level here, and another as a position in R."""
    number = as_option(reference)
    if type(number) not in (int, float) or number not in range(1, len(factor.levels) + 1):
        return ()
    return _other_reference(function, number, factor, int(number) - 1, "a position")


def count_as_level(coding: str, reference: Any, factor: Categories) -> tuple[str, ...]:
    """Return a caution if a number names the reference level here, but R would read it as the number of levels.

    R's `contr.treatment(3)` is for three levels and leaves out the first; `contr.SAS(3)` leaves out the last.
    """
    number = as_option(reference)
    if number != len(factor.levels):
        return ()
    theirs = 0 if coding == "treatment" else len(factor.levels) - 1
    return _other_reference(f"contr.{coding}", number, factor, theirs, "the number of levels")


def _other_reference(function: str, number: float, factor: Categories, theirs: int, meaning: str) -> tuple[str, ...]:
    """Return a caution if the level labelled `number` is not the one that R takes, in the position `theirs`."""
    ours = factor.find(number)
    if ours is None or ours == theirs:
        return ()
    taken, other = (repr(str(factor.labels[index])) for index in (ours, theirs))
    return (
        f"In {function}, {number:g} is taken as a label, so the reference level is {taken}. R reads it as {meaning}, "
        f"and would take {other}. Write the label in quotes: {taken} or {other}.",
    )


def uneven_scores(scores: Any) -> tuple[str, ...]:
    """Return a caution if `contr.poly` is first given uneven scores, which R takes for the levels' names."""
    if not isinstance(scores, list):
        return ()
    steps = np.diff(np.array(as_option(scores), dtype=float))
    if (steps > 0).all() and np.allclose(steps, steps[:1], atol=0):
        return ()
    return (
        "In contr.poly, the numbers are taken as the spacing of the levels. R would space them evenly. "
        "Write contr.poly(scores=...) for what was taken, or contr.poly for R's.",
    )
