"""Seeded work in batches, in parallel on request, with one result for any number of workers."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ._options import whole_number
from .errors import DataError

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_PROGRESS_DELAY = 2.0
"""The seconds of work after which a progress bar appears unasked."""


def check_seed(rng: Seed) -> int | None:
    """Require a valid `rng` without drawing from it, and return it if it is an integer."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return None
    return whole_number("rng (the seed)", rng, least=0)


def resolve_seed(rng: Seed) -> int:
    """Reduce `rng` to an integer that repeats the run. A new one fits a JSON number exactly."""
    seed = check_seed(rng)
    return int(np.random.default_rng(rng).integers(2**53)) if seed is None else seed


def generator(seed: int, *key: int) -> np.random.Generator:
    """Return the random stream that belongs to `seed` and `key`, independent of every other key's."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def check_workers(n_jobs: int | None) -> None:
    """Require a value that joblib accepts."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")


def in_order(task: Callable[[Item], Outcome], items: Iterable[Item], n_jobs: int | None) -> Iterator[Outcome]:
    """Apply `task` lazily to each item. `None` leaves the number of workers to joblib's configuration."""
    check_workers(n_jobs)
    if n_jobs == 1:
        return map(task, items)
    from joblib import Parallel, delayed

    try:
        workers = Parallel(n_jobs, return_as="generator")
    except ValueError as error:
        raise DataError(
            "joblib's 'multiprocessing' backend, like any that cannot return results one by one, is not supported. "
            "Use its default, 'loky', which also runs in separate processes."
        ) from error
    with _deaf_to_interrupts():
        results: Iterator[Outcome] = workers(delayed(task)(item) for item in items)
    return results


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Ignore Ctrl-C within the block, so that workers which start in it do so for good.

    Ctrl-C then reaches only their parent, which stops them without tracebacks.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def with_progress(items: Iterable[Item], total: int, label: str, progress: bool | None) -> Iterable[Item]:
    """Show a bar on request, or unasked once work in a terminal or notebook has lasted two seconds."""
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if progress is False or (progress is None and not watched):
        return items
    from tqdm import tqdm

    delay = 0 if progress else _PROGRESS_DELAY
    bar: Iterable[Item] = tqdm(items, total=total, desc=label, delay=delay, leave=False, unit="batch")
    return bar


def simulate(
    task: Callable[[np.random.Generator, int], Outcome],
    draws: int,
    batch: int,
    seed: int,
    *,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    label: str = "simulating",
) -> Iterable[Outcome]:
    """Yield `task(rng, size)` batch by batch. Each batch has its own stream, whoever runs it."""
    starts = range(0, draws, batch)

    def run(start: int) -> Any:
        _keep_freed_memory()
        return task(generator(seed, start // batch), min(batch, draws - start))

    return with_progress(in_order(run, starts, n_jobs), len(starts), label, progress)


@cache
def _keep_freed_memory() -> None:
    """Let each batch reuse the last one's memory, rather than ask the system for it page by page.

    glibc hands back whatever is free beyond twice the largest block that it has seen, up to 32 MB (`man mallopt`,
    M_MMAP_THRESHOLD). So show it one. The block is never touched, and other allocators ignore it.
    """
    np.empty(30_000_000, dtype=np.uint8)
