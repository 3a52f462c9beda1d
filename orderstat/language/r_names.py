"""R's spellings of a formula's coefficients, as `lm` prints them and as restriktor and bain want them."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from itertools import product

_LEVEL = re.compile(r"(.+?)\[(?:T\.)?(.*)\]", re.DOTALL)
_NUMBERED = re.compile(r"((?:poly|bs|ns)\(.*\))\[(\d+)\]", re.DOTALL)
_CONTRAST = re.compile(r"(C\(.*, contr\.(?:sum|helmert)\))\[[SH]\..*\]", re.DOTALL)
_DECLARED = re.compile(r"(?:C|factor|as\.factor|relevel)\(([\w.]+)(,.*)?\)")
_MOST_FACTORS = 4
"""The most factors in an interaction that gets R's spellings, whose number multiplies with each factor."""


def r_names(names: Collection[str]) -> dict[str, list[str]]:
    """Return, for each of R's spellings, the names that it could stand for."""
    numbered = _numbered(names)
    meanings: dict[str, list[str]] = {}
    for name in names:
        for spelling in dict.fromkeys(_spellings(name, numbered)):
            if spelling != name and re.search(r"[^\W\d_]", spelling):
                meanings.setdefault(spelling, []).append(name)
    return meanings


def raw_powers(names: Collection[str]) -> dict[str, dict[str, int]]:
    """Return, for each name with columns of a `poly(x, 2, raw=TRUE)`, their powers: one above their suffixes."""
    with_poly = [name for name in names if "poly(" in name]
    powers = {
        part: number
        for part, (variable, number) in _numbered(with_poly).items()
        if part == f"{variable}[{number - 1}]" and variable.startswith("poly(")
    }
    by_name = {name: {part: powers[part] for part in _factors(name) if part in powers} for name in with_poly}
    return {name: its_powers for name, its_powers in by_name.items() if its_powers}


def _numbered(names: Collection[str]) -> dict[str, tuple[str, int]]:
    """Return the variable and R's number of each column that R numbers from 1, whatever its suffix is here."""
    parts = dict.fromkeys(part for name in names for part in _factors(name))
    numbered = {}
    contrasts: Counter[str] = Counter()
    for part in parts:
        if match := _NUMBERED.fullmatch(part):
            is_from_0 = f"{match[1]}[0]" in parts or "raw=T" in match[1]
            suffix = int(match[2])
            numbered[part] = match[1], (suffix + 1 if is_from_0 else suffix)
        elif match := _CONTRAST.fullmatch(part):
            contrasts[match[1]] += 1
            numbered[part] = match[1], contrasts[match[1]]
    return numbered


def _spellings(name: str, numbered: Mapping[str, tuple[str, int]]) -> list[str]:
    """Return the ways in which R and restriktor could spell a coefficient's name."""
    if name in ("Intercept", "(Intercept)"):
        return [".Intercept.", "Intercept"]
    parts = _factors(name)
    if len(parts) > _MOST_FACTORS:
        return []
    orders = [parts, parts[::-1]] if len(parts) == 2 else [parts]
    spelt = {part: _by_number(*numbered[part]) if part in numbered else _of_one(part) for part in parts}
    printed = [":".join(chosen) for order in orders for chosen in product(*(spelt[part] for part in order))]
    # restriktor replaces whatever is no letter or digit by a dot.
    return [*printed, *(re.sub(r"[^\w.]", ".", spelling) for spelling in printed if "~" not in spelling)]


def _factors(name: str) -> list[str]:
    """Split at the colons that stand outside brackets."""
    if ":" not in name:
        return [name]
    parts = [""]
    depth = 0
    for character in name:
        depth += (character == "[") - (character == "]")
        if character == ":" and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _by_number(variable: str, number: int) -> list[str]:
    """Return R's spelling of a numbered column, which has spaces around an argument's equals sign."""
    return [re.sub(r"(?<=\w)=(?!=)", " = ", variable) + str(number)]


def _of_one(part: str) -> list[str]:
    """Return R's spellings of one factor of an interaction, such as `gb` for `g[T.b]`."""
    level = _LEVEL.fullmatch(part)
    if level is None:
        return [part]
    variable, label = level.groups()
    label = {"True": "TRUE", "False": "FALSE"}.get(label, label)
    if (declared := _DECLARED.fullmatch(variable)) and (not declared[2] or "[T." in part):
        return [
            f"{spelling}{label}" for spelling in (declared[1], f"factor({declared[1]})", f"as.factor({declared[1]})")
        ]
    if label in ("TRUE", "FALSE") and not declared:
        # The coefficient of f[True] is that of the 0/1 column f.
        return [f"{variable}{label}", *([variable] if part.endswith("[True]") else [])]
    # R names other codings and bases by position, and from other origins.
    return [f"{variable}{label}"] if "(" not in variable and "=" not in label else []
