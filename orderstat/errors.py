"""The errors and warnings that orderstat raises."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from enum import Enum, auto
from typing import Self


class OrderstatError(Exception):
    """Base class of every error raised by orderstat."""


class HypothesisError(OrderstatError, ValueError):
    """A hypothesis cannot be read, is contradictory, or cannot be tested in the way requested.

    Attributes
    ----------
    span : tuple of int, or None
        Where the fault starts and ends, so that `text[start:end]` is the part at fault. It is `None` for a fault of
        the hypothesis as a whole.
    """

    span: tuple[int, int] | None = None


class DataError(OrderstatError, ValueError):
    """The data, a file or an option cannot be used."""


class ConvergenceError(OrderstatError):
    """An optimiser found no verified, admissible solution."""


class Applies(Enum):
    """When a model's caution is given."""

    ALWAYS = auto()
    """Given as soon as the model is fitted, and in every report."""
    TO_WALD = auto()
    """Given for a statistic that does not come from the likelihood, unless its null distribution is simulated."""
    TO_NORMAL = auto()
    """Given for whatever takes the estimates to be normal: Wald statistics, intervals, GORICA and Bayes factors."""


class Caution(str):
    """A reason to doubt a result. People read it as its text, and code knows it by its `kind`."""

    kind: str
    applies: Applies

    def __new__(cls, kind: str, text: str, applies: Applies = Applies.ALWAYS) -> Self:
        caution = super().__new__(cls, text)
        caution.kind = kind
        caution.applies = applies
        return caution

    def __getnewargs__(self) -> tuple[str, str, Applies]:  # type: ignore[override]
        return self.kind, str(self), self.applies


class OrderstatWarning(UserWarning):
    """Base class of every warning issued by orderstat."""

    @property
    def kind(self) -> str:
        """Which sort of caution this is. The manual lists the kinds, which keep their names in later releases."""
        return str(getattr(self.args[0], "kind", "")) if self.args else ""


def caution_data(cautions: Iterable[Caution]) -> dict[str, list[str]]:
    """Return the cautions as a result's JSON has them: their texts, and their kinds in the same order."""
    cautions = list(cautions)
    return {"cautions": list(map(str, cautions)), "caution_kinds": [caution.kind for caution in cautions]}


_HOLDER: ContextVar[list[Caution] | None] = ContextVar("holder", default=None)
_IS_QUIET = ContextVar("is_quiet", default=False)


def issue(cautions: Iterable[Caution]) -> list[Caution]:
    """Issue each caution as a warning that points at the first caller outside the package, and return them all.

    Within `collected` it waits for the end of the block, and within `quietly` it is dropped.
    """
    cautions = list(cautions)
    if (holder := _HOLDER.get()) is not None:
        holder += [caution for caution in dict.fromkeys(cautions) if caution not in holder]
        return cautions
    passed = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(passed):
        frame, level = frame.f_back, level + 1
    for caution in cautions:
        warnings.warn(caution, OrderstatWarning, stacklevel=level)
    return cautions


def warn(kind: str, text: str) -> Caution:
    """Issue one caution."""
    return issue([Caution(kind, text)])[0]


@contextlib.contextmanager
def _holding(cautions: list[Caution]) -> Iterator[None]:
    """Gather the block's cautions in this list, and issue none."""
    token = _HOLDER.set(cautions)
    try:
        yield
    finally:
        _HOLDER.reset(token)


@contextlib.contextmanager
def collected() -> Iterator[list[Caution]]:
    """Gather the cautions of a block for its result, and issue each once at its end, also before an error."""
    cautions: list[Caution] = []
    try:
        with _holding(cautions):
            yield cautions
    finally:
        issue(cautions)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Drop the block's cautions, for work on data that the user never sees."""
    token = _IS_QUIET.set(True)
    try:
        with _holding([]):
            yield
    finally:
        _IS_QUIET.reset(token)


def is_quiet() -> bool:
    """Say whether cautions are being dropped, so that a check which could only warn may be skipped."""
    return _IS_QUIET.get()
