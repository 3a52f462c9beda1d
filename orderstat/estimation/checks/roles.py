"""Hints, from its name or its values, that a column was given a role that it does not have."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...errors import Caution
from ...language.levels import quoted

_LARGEST_LOG_EXPOSURE = 30
"""The offset beyond which it is hardly a logarithm, since the exposure would exceed 10^13."""
_GAP_BEFORE_CODE = 3
"""The distance from the next category from which a value such as 9 looks like a missing code, as a rule of thumb."""


class _Hint(NamedTuple):
    """How to recognise a column that does not suit one role, and the text of the caution."""

    names: str
    """A pattern for the column's whole name, or for one of its words."""
    text: str
    is_suggested: Callable[[Array], bool] = lambda values: False
    """Whether the column's values alone suggest the slip."""


_HINTS = {
    "event": _Hint(
        "cnsr|cens|censor(ed|ing)?|alive|survived",
        "Surv takes 1 for an event, but {plain!r} sounds as if 1 marked censoring. If so, write {name} == 0; "
        "if 1 is the event, write {name} == 1.",
    ),
    "offset": _Hint(
        "expos(ure)?|(person|p)?(time|years?|yrs?|months|weeks|days|hours)|py|follow_?up|duration"
        "|pop(ulation)?|n|e|expected|area|effort",
        "An offset is added to the log of the rate, but {plain!r} looks like an exposure. If so, write "
        "offset(log({name})); if it is a logarithm already, write offset(I({name})).",
        lambda values: bool(values.max() > _LARGEST_LOG_EXPOSURE or (np.ptp(values) > 0 and not (values % 1).any())),
    ),
    "sampling variance": _Hint(
        "se|sei|sete|sem|sd|stderr|std_?err(or)?|standard_?error",
        "sampling_variance takes variances, and {plain!r} sounds like standard errors. If it is, square it; "
        "if not, rename it.",
    ),
    "non-events": _Hint(
        "n|tot|totals?|size|trials",
        "cbind takes the events and the non-events, but {plain!r} looks like the total. If so, write "
        "cbind({first}, {name} - {first}); if not, write cbind({first}, I({name})).",
        lambda values: len(values) > 3 and not np.ptp(values),
    ),
}
_NO_ANSWER = re.compile(
    r"do(n.?t| not) know|dk|refus(ed|al)|no (answer|opinion|response)|not (applicable|sure)|n/?a|unsure|unknown"
    r"|missing|prefer not.*|other",
    re.IGNORECASE,
)
_MISSING_CODES = ("8", "9", "77", "88", "97", "98", "99", "999", "-7", "-8", "-9", "-99", "-999")


def role_cautions(role: str, name: str, values: Array, first: str = "") -> list[Caution]:
    """Return a caution if a column's name or values suggest that it does not suit its role.

    It is for a plain column whose values do not rule the slip out. `first` is the column that stands before it.
    """
    hint = _HINTS[role]
    words = re.split(r"[\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).casefold())
    if {"log", "ln", "logged", "var", "variance", "not", "non"} & set(words) or name.casefold().startswith("log"):
        return []
    is_named = any(re.fullmatch(hint.names, word) for word in (*words, "_".join(words), "".join(words)))
    if not (is_named or hint.is_suggested(values)):
        return []
    return [Caution("column in the wrong role", hint.text.format(plain=name, name=quoted(name), first=first))]


def category_cautions(labels: Sequence[str], values: Array) -> list[Caution]:
    """Return a caution if an ordinal outcome's lowest or highest category looks like a code for no answer.

    `labels` run from the lowest to the highest, and `values` are their numbers.
    """
    for end, gap, words in ((-1, values[-1] - values[-2], "highest"), (0, values[1] - values[0], "lowest")):
        if _NO_ANSWER.fullmatch(labels[end].strip()) or (labels[end] in _MISSING_CODES and gap >= _GAP_BEFORE_CODE):
            text = (
                f"{labels[end]!r} counts as the {words} category of the outcome, but looks like no answer. If so, "
                "make it a missing value, as with na in read_table."
            )
            return [Caution("missing code", text)]
    return []
