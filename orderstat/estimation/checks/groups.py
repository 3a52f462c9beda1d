"""Whether the groups that were analysed are the ones that the user means."""

import re
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import TypeAlias

import numpy as np

from ..._arrays import Array
from ..._options import listing
from ...errors import Caution
from ...inference.model import Model

Sizes: TypeAlias = dict[str, int]
"""The groups' sizes by label. A label whose rows were all dropped has the size 0."""
_MOST_LABELS = 50
"""The most labels that are searched for typing errors. Every pair is compared, so the time grows with the square."""
_TINY = 2
"""The most rows of a group that counts as tiny, as a rule of thumb."""
_FAR_LARGER = 5
"""The ratio of sizes from which a tiny group or a similar label looks like a typing error, as a rule of thumb."""


def group_sizes(labels: Sequence[str], codes: Array, frequencies: Array | None = None) -> Sizes:
    """Return the number of rows with each label, from the `codes` of the rows that are kept."""
    return dict(zip(map(str, labels), np.bincount(codes, frequencies, len(labels)).astype(int).tolist(), strict=True))


def with_groups(model: Model, groups: Mapping[str, Sizes], *, has_fiml: bool = True) -> Model:
    """Return the model with its groups for the report, and with the cautions about them."""
    return model.described(groups=groups).noting(cautions=group_cautions(groups, has_fiml=has_fiml))


def group_cautions(groups: Mapping[str, Sizes], *, has_fiml: bool) -> list[Caution]:
    """Return the cautions about groups that are lost to missing values, mistyped or tiny."""
    cautions = []
    for factor, sizes in groups.items():
        present = {label: n for label, n in sizes.items() if n}
        if lost := listing(label for label in sizes if label not in present):
            fix = "Leave out the column that it lacks"
            if has_fiml:
                fix += ", or use missing='fiml'"
            text = f"The group {lost} of {factor} is left out whole, because all of it has missing values. {fix}."
            cautions.append(Caution("lost group", text))
        cautions += _mistyped_label_cautions(factor, present) or _tiny_group_cautions(factor, present)
    return cautions


def _tiny_group_cautions(factor: str, sizes: Sizes) -> list[Caution]:
    """Return a caution about tiny groups beside far larger ones.

    A marginal mean gives them as much weight as any.
    """
    smallest, *others = sorted(sizes.values())
    if not others or smallest > _TINY or np.median(others) < _FAR_LARGER * smallest:
        return []
    tiny = listing((f"{label!r} (n = {n})" for label, n in sizes.items() if n == smallest), 4)
    text = (
        f"The group {tiny} of {factor} is tiny, but counts as a group of its own. If the label is a typing error, "
        "correct it; otherwise consider merging the group with another."
    )
    return [Caution("tiny group", text)]


def _mistyped_label_cautions(factor: str, sizes: Sizes) -> list[Caution]:
    """Return a caution about a rare label that is one slip of the keys away from a common one."""
    if len(sizes) > _MOST_LABELS:
        return []
    for rare, common in permutations(sizes, 2):
        bare_rare, bare_common = ("".join(label.casefold().split()) for label in (rare, common))
        is_rare = _FAR_LARGER * sizes[rare] <= sizes[common]
        if is_rare and (bare_rare == bare_common or _is_slip(rare.casefold(), common.casefold())):
            text = (
                f"{factor} has the labels {common!r} (n = {sizes[common]:,}) and {rare!r} (n = {sizes[rare]:,}), which "
                "are treated as different groups. If one is a typing error, correct it."
            )
            return [Caution("near-identical labels", text)]
    return []


def _is_slip(first: str, second: str) -> bool:
    """Return whether two labels differ by one letter lost, added or changed, or two swapped, within a word.

    A changed last letter does not count, since `typeA` and `typeB` are meant to differ.
    """
    start = _common_start(first, second)
    end = _common_start(first[start:][::-1], second[start:][::-1])
    only_first = first[start : len(first) - end]
    only_second = second[start : len(second) - end]
    before = re.split(r"[\W\d_]", first[:start])[-1]
    after = re.split(r"[\W\d_]", first[len(first) - end :])[0]
    is_swap = len(only_first) == 2 and only_first == only_second[::-1]
    is_one_edit = max(len(only_first), len(only_second)) == 1 or is_swap
    word = before + only_second + after
    is_within_word = (only_first + only_second).isalpha() and len(before) >= 1 and len(word) >= 4
    is_suffix = not end and len(only_first) == len(only_second) == 1
    return is_one_edit and is_within_word and not is_suffix


def _common_start(first: str, second: str) -> int:
    """Return the length of the two texts' common beginning."""
    for place, (in_first, in_second) in enumerate(zip(first, second, strict=False)):
        if in_first != in_second:
            return place
    return min(len(first), len(second))
