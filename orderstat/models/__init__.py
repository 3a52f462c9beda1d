"""Data in, `Fit` out. Each folder is a family; layers above use only what its `__init__` exports."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

from .._options import listing
from ..errors import DataError
from ..estimation.family import Family, Option

_FOLDERS = ("effects", "regression", "repeated", "correlations", "counts", "adapters")

FAMILIES: tuple[Family, ...] = tuple(import_module(f"{__name__}.{folder}").FAMILY for folder in _FOLDERS)
"""The families that commands and plans can fit to a file."""


def declared_options(families: Sequence[Family] = FAMILIES) -> dict[str, list[Option]]:
    """Return every family's options by name. Several families may declare one name."""
    by_name: dict[str, list[Option]] = {}
    for family in families:
        for option in family.options:
            by_name.setdefault(option.name, []).append(option)
    return by_name


def family_of(given: Mapping[str, Any]) -> Family:
    """Return the family that takes these options, and needs no others."""
    complete = [family for family in FAMILIES if set(family.required) <= set(given) or family.is_also_meant(given)]
    if not complete:
        ways = [
            f"{' and '.join(family.required)} ({', '.join('--' + name.replace('_', '-') for name in family.required)}) "
            f"for {family.title}"
            for family in FAMILIES
        ]
        raise DataError(f"The model needs {listing(ways, separator='; or ')}.")
    family = min(complete, key=lambda family: len(set(given) - set(family.names)))
    for name in given:
        if name not in family.names:
            home = next(other for other in FAMILIES if name in other.names)
            raise DataError(f"{name} belongs to {home.title} and cannot go with {family.title}. Remove one of them.")
    return family
