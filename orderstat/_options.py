"""Checks of user options, with errors that name the fix."""

import difflib
import importlib
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from types import ModuleType
from typing import Any

from .errors import DataError, OrderstatError

MOST_PARAMETERS = 2000
"""The largest number of parameters that a model may have."""


class MissingExtraError(OrderstatError, ImportError):
    """An optional dependency is not installed."""


def listing(items: Iterable[Any], most: int = 12, separator: str = ", ") -> str:
    """Join items for a message, shortening a long list."""
    texts = [text if text.isprintable() else repr(text) for text in map(str, items)]
    rest = f"{separator}and {len(texts) - most} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + rest


def joined(items: Iterable[str], word: str = "and") -> str:
    """Join items for a sentence: "a and b", or "a, b, and c"."""
    texts = list(items)
    return f" {word} ".join(texts) if len(texts) < 3 else f"{', '.join(texts[:-1])}, {word} {texts[-1]}"


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """Return " Did you mean ...?" for the nearest known word, or nothing."""
    by_lower = {str(name).lower(): str(name) for name in known}
    close = difflib.get_close_matches(str(word).lower()[:200], by_lower, n=1, cutoff=0.6)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def marked(text: str, start: int, stop: int) -> str:
    """Return the line of `text` that holds a fault, with carets under the fault."""
    first = max(text.rfind("\n", 0, start) + 1, start - 60)
    line = text[first : start + 80].split("\n")[0].replace("\t", " ").rstrip("\r")
    width = max(1, min(stop, first + len(line)) - start)
    return f"    {line}\n    {' ' * (start - first)}{'^' * width}"


def choice(name: str, value: Any, allowed: Sequence[Any]) -> None:
    """Require one of a few values."""
    if not any(type(value) is not bool and _same(value, option) for option in allowed):
        raise DataError(f"{name}={value!r} is not one of {listing(map(repr, allowed))}.{suggestion(value, allowed)}")


def _same(value: Any, option: Any) -> bool:
    return value is option or (isinstance(value, str | Integral) and value == option)


def probability(name: str, value: Any) -> float:
    """Require a number strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def real(name: str, value: Any) -> float:
    """Require a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise DataError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Require a whole number in a range; 1e5 counts as one."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not least <= value <= most:
        limit = f"of at least {least}" if most == math.inf else f"from {least} to {int(most):,}"
        raise DataError(f"{name} must be a whole number {limit}, not {value!r}.")
    return int(value)


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that belongs to an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.split('.')[0]}, which comes with orderstat's {extra!r} extra. "
            f'Install it with: pip install ".[{extra}]" in a clone of orderstat, '
            f"or: pip install {module.split('.')[0]}"
        ) from error
