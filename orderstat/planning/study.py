"""Simulation studies: a grid of populations, sample sizes and analyses."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._batches import Seed, generator, in_order, resolve_seed, with_progress
from .._options import whole_number
from .._storage import FORMAT, plain, to_json, write_atomically
from .._version import __version__
from ..errors import DataError
from .allocation import sample_sizes
from .analysis import Analysis
from .populations import AnyPopulation, analysis_of

_MEASURES = ("truth", "mean", "bias", "se_bias", "coverage", "rejection_rate", "mc_error")


@dataclass(frozen=True, eq=False)
class _Cell:
    """One combination of a population, a sample size and an analysis."""

    key: dict[str, Any]
    analysis: Analysis
    stream: int
    """The key of the cell's random numbers. It depends on the population's name and the sample size alone, so other
    cells do not affect it."""
    fingerprint: str
    """A hash of everything on which the cell's numbers depend."""


def simulate_study(
    populations: Mapping[str, AnyPopulation] | AnyPopulation,
    analyses: Mapping[str, Mapping[str, Any]],
    n: int | Sequence[int],
    *,
    replications: int = 1000,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Apply each analysis to samples of each size from each population.

    Parameters
    ----------
    populations : mapping of Population, RepeatedPopulation or RegressionPopulation
    analyses : mapping of mappings
        Each holds options of the fit that differ from the population's own model, a `hypothesis` with options of
        `Fit.test` (or `"test": "trend"` with those of `Fit.trend`), and the quantities to `estimate` (without a
        hypothesis, by default the average effects, or the parameters).
    n : int or list of int
    replications : int
    rng : int or Generator, optional
    n_jobs : int, optional
        joblib's workers. By default `joblib.parallel_config` decides, so that the same call runs on a Dask
        cluster. The numbers are the same either way.
    progress : bool, optional
    checkpoint : path, optional
        A folder in which each finished cell is saved. The same call resumes from it.

    Returns
    -------
    DataFrame
        A row for each `population`, `n`, `analysis` and `target` (a quantity, or a test such as `type_a`),
        with `truth, mean, bias, se_bias` (relative), `coverage, rejection_rate` and its `mc_error` over the
        replications that succeeded, and the counts `replications` and `failed`. `attrs["seed"]` repeats it.

    Examples
    --------
    >>> import orderstat as ost
    >>> null = ost.Population([[24, 26], [36, 14]], sd=10, sampling="stochastic")
    >>> table = simulate_study(null, {"fixed": {"group_weights": "fixed"}, "matched": {}}, n=200, rng=1)
    >>> (table["rejection_rate"] > 0.07).tolist()
    [True, False]
    """
    populations = populations if isinstance(populations, Mapping) else {"population": populations}
    if not isinstance(analyses, Mapping) or not all(isinstance(options, Mapping) for options in analyses.values()):
        raise DataError("analyses must map names to options, as in {'fixed': {'group_weights': 'fixed'}}.")
    sizes = sample_sizes(n)
    replications = whole_number("replications", replications, least=2, most=10**7)
    if not (populations and analyses and sizes):
        raise DataError("A study needs at least one population, one analysis and one sample size.")
    store = None if checkpoint is None else _Checkpoint(Path(checkpoint))
    seed = resolve_seed(rng) if store is None else store.seed(rng)

    cells = _cells(populations, analyses, sizes, replications, seed)
    rows = {cell: store.load(cell) if store else None for cell in cells}
    unfinished = [cell for cell in cells if rows[cell] is None]
    for cell, summary in _simulated(unfinished, replications, seed, n_jobs, progress):
        rows[cell] = summary
        if store:
            store.save(cell, summary)
    return _table(rows, seed)


def _cells(
    populations: Mapping[str, AnyPopulation],
    analyses: Mapping[str, Mapping[str, Any]],
    sizes: Sequence[int],
    replications: int,
    seed: int,
) -> list[_Cell]:
    """Return every combination of a population, a sample size and an analysis, in the order of the table."""
    cells = []
    for name, population in populations.items():
        prepared = {title: analysis_of(population, options, "exact") for title, options in analyses.items()}
        for size, title in product(sizes, analyses):
            key = {"population": name, "n": size, "analysis": title}
            fingerprint = _digest([key, population, analyses[title], replications, seed, __version__])
            stream = int(_digest([name, size])[:8], 16)
            cells.append(_Cell(key, prepared[title], stream, fingerprint))
    return cells


def _simulated(
    cells: Sequence[_Cell], replications: int, seed: int, n_jobs: int | None, progress: bool | None
) -> Iterator[tuple[_Cell, list[dict[str, Any]]]]:
    """Yield each cell with its summary as soon as it is finished. The batches of all cells share one queue."""
    tasks = {cell: list(_batches(cell, replications, seed)) for cell in cells}
    queue = [task for batches in tasks.values() for task in batches]
    results = iter(with_progress(in_order(_run, queue, n_jobs), len(queue), "study", progress))
    for cell, batches in tasks.items():
        replicated = np.vstack(list(islice(results, len(batches))))
        yield cell, _summarise(cell.analysis, replicated)
    next(results, None)  # lets the progress bar and joblib finish


def _table(rows: Mapping[_Cell, list[dict[str, Any]] | None], seed: int) -> pd.DataFrame:
    """Return the cells' summaries as one table, with the seed that repeats it."""
    table = pd.DataFrame([{**cell.key, **row} for cell, summary in rows.items() for row in summary or ()])
    table = table.astype(dict.fromkeys(_MEASURES, float))
    table.attrs["seed"] = seed
    return table


def _batches(cell: _Cell, replications: int, seed: int) -> Iterator[tuple[Analysis, int, int, tuple[int, ...]]]:
    """Yield a cell's tasks: the analysis, the sample size, the number of replications, and the generator's key."""
    step = cell.analysis.workload(cell.key["n"]).batch_among(replications)
    for start in range(0, replications, step):
        yield cell.analysis, cell.key["n"], min(step, replications - start), (seed, cell.stream, start)


def _run(task: tuple[Analysis, int, int, tuple[int, ...]]) -> Array:
    """Simulate one batch, and return a row of results for each replication."""
    analysis, n, size, key = task
    return analysis.replicate(n, generator(*key), size)


def _summarise(analysis: Analysis, results: Array) -> list[dict[str, Any]]:
    """Return for each target its bias, coverage and rejection rate over the replications that succeeded."""
    succeeded = results[~np.isnan(results[:, 0])]
    n_quantities = len(analysis.targets.quantities)
    rows = [
        {
            "target": target,
            **dict.fromkeys(_MEASURES),
            "replications": len(results),
            "failed": len(results) - len(succeeded),
        }
        for target in (*analysis.targets.quantities, *analysis.targets.parts)
    ]
    if len(succeeded) < 2:
        return rows
    rejected = list(succeeded[:, 3 * n_quantities :].T)
    for index, truth in enumerate(analysis.truth):
        estimate, se, critical = succeeded[:, index : 3 * n_quantities : n_quantities].T
        se_bias = se.mean() / estimate.std(ddof=1) - 1
        coverage = (np.abs(estimate - truth) <= critical * se).mean()
        rows[index].update(truth=truth, mean=estimate.mean(), bias=estimate.mean() - truth)
        rows[index].update(se_bias=se_bias, coverage=coverage)
        rejected.insert(index, np.abs(estimate) >= critical * se)
    for row, hits in zip(rows, rejected, strict=True):
        row.update(rejection_rate=hits.mean(), mc_error=np.sqrt(hits.mean() * (1 - hits.mean()) / len(succeeded)))
    return list(plain(rows))


def _digest(value: Any) -> str:
    """Return the SHA-256 hash of a value's contents, which is the same in every process."""

    def described(part: Any) -> Any:
        """Return the part as plain lists, mappings and numbers."""
        if callable(part):  # a function is known by what it draws
            return described(np.asarray(part(generator(0), 20)))
        if is_dataclass(part):
            return [described(getattr(part, field.name)) for field in fields(part)]
        if hasattr(part, "items"):
            return {str(key): described(inner) for key, inner in part.items()}
        return [described(inner) for inner in part] if isinstance(part, list | tuple) else plain(part)

    return hashlib.sha256(json.dumps(described(value), sort_keys=True).encode()).hexdigest()


class _Checkpoint:
    """One file for each finished cell, named after everything that its numbers depend on."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(
                f"checkpoint must be a folder, but {folder} cannot be made one: {error.strerror}."
            ) from error

    def seed(self, rng: Seed) -> int:
        """Return the user's seed; or without one, the seed with which the study in this folder began."""
        path = self._folder / "orderstat-seed.json"
        if rng is not None:
            return resolve_seed(rng)
        if not path.exists():
            write_atomically(path, to_json({"format": FORMAT, "seed": resolve_seed(None)}))
        return int(self._read(path, "seed"))

    def load(self, cell: _Cell) -> list[dict[str, Any]] | None:
        return list(self._read(self._path(cell), "rows")) if self._path(cell).exists() else None

    def save(self, cell: _Cell, rows: list[dict[str, Any]]) -> None:
        write_atomically(self._path(cell), to_json({"format": FORMAT, **plain(cell.key), "rows": rows}))

    def _path(self, cell: _Cell) -> Path:
        return self._folder / f"cell-{cell.fingerprint[:24]}.json"

    def _read(self, path: Path, key: str) -> Any:
        """Return one entry of a checkpoint's file, or raise a `DataError` if the file is damaged."""
        try:
            return json.loads(path.read_text(encoding="utf-8"))[key]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DataError(f"The checkpoint {path} cannot be read. Delete it to compute that part again.") from error
