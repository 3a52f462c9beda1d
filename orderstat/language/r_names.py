"""R's spellings of a formula's coefficients, as `lm` prints them and as restriktor and bain want them."""

import re
from collections.abc import Iterable
from itertools import product

_LEVEL = re.compile(r"(.+?)\[(?:T\.)?(.*)\]", re.DOTALL)
_DECLARED = re.compile(r"(?:C|factor|as\.factor|relevel)\(([\w.]+)(,.*)?\)")
_MOST_FACTORS = 4


def r_names(names: Iterable[str]) -> dict[str, list[str]]:
    """For each spelling, the names that it could stand for."""
    found: dict[str, list[str]] = {}
    for name in names:
        for spelling in dict.fromkeys(_spellings(name)):
            if spelling != name and re.search(r"[^\W\d_]", spelling):
                found.setdefault(spelling, []).append(name)
    return found


def _spellings(name: str) -> list[str]:
    if name in ("Intercept", "(Intercept)"):
        return [".Intercept.", "Intercept"]
    parts = _factors(name)
    if len(parts) > _MOST_FACTORS:
        return []
    orders = [parts, parts[::-1]] if len(parts) == 2 else [parts]
    printed = [":".join(chosen) for order in orders for chosen in product(*map(_of_one, order))]
    # restriktor replaces whatever is no letter or digit by a dot.
    return [*printed, *(re.sub(r"[^\w.]", ".", each) for each in printed if "~" not in each)]


def _factors(name: str) -> list[str]:
    """Split at the colons that stand outside brackets."""
    parts = [""]
    depth = 0
    for character in name:
        depth += (character == "[") - (character == "]")
        if character == ":" and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _of_one(part: str) -> list[str]:
    level = _LEVEL.fullmatch(part)
    if level is None:
        return [part]
    variable, label = level.groups()
    label = {"True": "TRUE", "False": "FALSE"}.get(label, label)
    if (declared := _DECLARED.fullmatch(variable)) and (not declared[2] or "[T." in part):
        return [
            f"{spelling}{label}" for spelling in (declared[1], f"factor({declared[1]})", f"as.factor({declared[1]})")
        ]
    # R names other codings and bases by position, and from other origins.
    return [f"{variable}{label}"] if "(" not in variable and "=" not in label else []
