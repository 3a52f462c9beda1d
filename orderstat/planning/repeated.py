"""Planning a study with repeated measures."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, frozen, gram
from .._arrays import correlation as correlation_of
from .._batches import Seed, generator, resolve_seed
from .._display import html_table
from .._options import joined, whole_number
from ..distributions.weights import checked_root
from ..errors import DataError
from ..frames.columns import label
from ..inference.fit import Fit
from ..inference.sampling import batch_size
from ..inference.testing.computing.statistics import LIKELIHOOD_STATISTICS
from ..models.repeated import PlannedStudy, fit_repeated
from . import assumptions
from .allocation import MOST_ROWS, apportion, positive_by_label
from .analysis import ONE_BY_ONE, Analysis, Workload
from .population import exact_noise

_IDEAL_PEOPLE = 6000
"""The people in the data set that stands for the population. More round its shares less, but fit more slowly."""


@dataclass(frozen=True, eq=False, repr=False)
class RepeatedPopulation:
    """The population that a planned repeated-measures study would sample, with normal outcomes.

    It goes wherever a `Population` does, and `n` counts people. Hypotheses have the names of `fit_repeated`;
    the factors are `time` and `group`.

    Parameters
    ----------
    means : list, mapping or table
        The mean at each occasion; or a table of groups (rows) by occasions. Without labels, the occasions are
        `t1`, `t2`, ... and the groups `g1`, `g2`, ...
    sd : float or list
        The standard deviation, or one for each occasion.
    correlation : float or array_like
        Between any two occasions, or their matrix.
    shares : list or mapping, optional
        Relative group sizes; equal by default.

    Examples
    --------
    >>> RepeatedPopulation({"control": [0, 0], "treated": [0, 0.5]}, correlation=0.6).draw(10, rng=1).columns.tolist()
    ['group', 't1', 't2']
    """

    _groups: tuple[str, ...]
    _occasions: tuple[str, ...]
    _means: Array
    _cov_factor: Array
    _shares: Array

    def __init__(self, means: Any, sd: Any = 1.0, *, correlation: Any, shares: Any = None) -> None:
        table = _table(means)
        count = table.shape[1]
        spread = positive_by_label("sd", sd, table.columns)
        correlation = _aligned(correlation, table.columns)
        matrix = np.where(np.eye(count), 1, correlation) if np.ndim(correlation) == 0 else np.asarray(correlation)
        root = checked_root(matrix, "correlation", count)
        if root.shape != (count, count) or not np.allclose((root**2).sum(axis=1), 1):
            raise DataError(
                f"correlation must be one number between {-1 / (count - 1):.2g} and 1, or a positive definite "
                f"correlation matrix of the {count} occasions."
            )
        sizes = positive_by_label("shares", 1 if shares is None else shares, table.index)
        vars(self).update(
            _groups=tuple(table.index),
            _occasions=tuple(table.columns),
            _means=frozen(table),
            _cov_factor=frozen(spread[:, None] * root),
            _shares=frozen(sizes / sizes.sum()),
        )

    @property
    def means(self) -> pd.DataFrame:
        """A table of the means, by group (rows) and occasion."""
        return pd.DataFrame(self._means, index=list(self._groups), columns=list(self._occasions))

    def draw(self, n: int, *, rng: Seed = None) -> pd.DataFrame:
        """Return simulated wide data of `n` people.

        Returns
        -------
        DataFrame
        """
        source = rng if isinstance(rng, np.random.Generator) else generator(resolve_seed(rng))
        sizes = apportion(whole_number("n", n, most=MOST_ROWS), self._shares)
        return self._frame(sizes, source.standard_normal((sizes.sum(), len(self._occasions))))

    def _frame(self, sizes: Array, noise: Array) -> pd.DataFrame:
        """Return the wide data of groups with these sizes, from standardised `(people, occasions)` noise."""
        group = np.repeat(np.arange(len(sizes)), sizes)
        frame = pd.DataFrame(self._means[group] + noise @ self._cov_factor.T, columns=list(self._occasions))
        if len(self._groups) > 1:
            frame.insert(0, "group", pd.Categorical.from_codes(group, pd.Index(self._groups)))
        return frame

    @property
    def _fixed_shares(self) -> Array | None:
        return self._shares

    def _with_allocation(self, allocation: Any) -> "RepeatedPopulation":
        """Return the same population with these relative group sizes."""
        sizes = positive_by_label("allocation", allocation, pd.Index(self._groups))
        population = RepeatedPopulation.__new__(RepeatedPopulation)
        vars(population).update(vars(self), _shares=sizes / sizes.sum())
        return population

    def _in_words(self) -> dict[str, Any]:
        """Return the assumptions and the group sizes in words, for the paragraph of a planned study."""
        correlations, sds = correlation_of(gram(self._cov_factor))
        means = [joined(f"{mean + 0.0:.4g}" for mean in row) for row in self._means]
        if len(self._groups) > 1:
            means = [f"{row} for {group}" for row, group in zip(means, self._groups, strict=True)]
        assumed = [
            f"normal outcomes at {joined(self._occasions)}, with means of {', and of '.join(means)}",
            f"a standard deviation of {assumptions.numbers(sds)}",
            f"a correlation between occasions of {assumptions.numbers(correlations[np.triu_indices(len(sds), 1)])}",
        ]
        sizes = assumptions.sizes(self._shares) if len(self._groups) > 1 else None
        return {"population": [*assumed, "no dropout"], "sizes": sizes}

    def __repr__(self) -> str:
        return f"Population with repeated measures; the means are\n{self.means.round(3)}"

    def _repr_html_(self) -> str:
        rows = ([name, *(f"{value:.4g}" for value in row)] for name, *row in self.means.itertuples())
        return html_table("Population with repeated measures", ["", *self._occasions], rows)


def _table(means: Any) -> pd.DataFrame:
    """Return the means as a labelled table of groups (rows) by occasions."""
    try:
        rows = list(means.values()) if isinstance(means, Mapping) else []
        if rows and not np.isscalar(rows[0]):
            table = pd.DataFrame([pd.Series(row) for row in rows], index=list(means), dtype=float)
        elif isinstance(means, Mapping | pd.Series):
            table = pd.DataFrame([dict(means)], dtype=float)
        else:
            table = pd.DataFrame(means if np.ndim(means) == 2 else [means], dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError("means must be a list, mapping or table of numbers, such as [0, 0.3, 0.6].") from error
    if table.shape[1] < 2 or not np.isfinite(table).all(axis=None):
        raise DataError("means needs a number for every group at each of two or more occasions, such as [0, 0.5].")

    def labels(axis: pd.Index, prefix: str) -> list[str]:
        is_unlabelled = list(axis) == list(range(len(axis)))
        return [f"{prefix}{key + 1}" if is_unlabelled else label(key) for key in axis]

    return pd.DataFrame(table.to_numpy(), index=labels(table.index, "g"), columns=labels(table.columns, "t"))


def _aligned(correlation: Any, occasions: pd.Index) -> Any:
    """Return a labelled correlation matrix in the order of the occasions, and any other value as it is."""
    if not isinstance(correlation, pd.DataFrame) or isinstance(correlation.columns, pd.RangeIndex):
        return correlation
    labelled = correlation.rename(index=label, columns=label)
    if not set(occasions) <= set(labelled.index) & set(labelled.columns):
        raise DataError(f"correlation must have rows and columns labelled {', '.join(occasions)}, or no labels.")
    return labelled.loc[occasions, occasions]


class RepeatedAnalysis(Analysis):
    """The analysis by `fit_repeated`. Each study's means and covariance are drawn without its rows."""

    def __init__(self, population: RepeatedPopulation, options: Mapping[str, Any], method: str) -> None:
        super().__init__(population, options, ("covariance",), ("statistic", "alpha", "claim"))
        self.shares = population._shares
        covariance = options.get("covariance", "unstructured")
        self._study = PlannedStudy(population._means, population._cov_factor, covariance)
        self._is_refitted = method == "refit"
        self.most_observations = 10**5 if self._is_refitted else MOST_ROWS
        self.notes = [
            f"The sample size counts people, none of whom drop out. The analysis uses covariance={covariance!r}."
        ]
        self._fit |= {"outcome": population._occasions, "between": ["group"] if len(self.shares) > 1 else []}
        sizes = np.maximum(apportion(_IDEAL_PEOPLE, self.shares), 10 * len(population._occasions))
        self.ideal = self._fitted(population._frame(sizes, exact_noise(sizes, len(population._occasions))))
        self.targets = self._targets_in(self.ideal._model, list(self.ideal.params.index))

    @property
    def truth(self) -> Array:
        return np.zeros(0) if self.targets.rows is None else self.targets.rows.at(self.ideal._model.theta)[0]

    def ideal_by_likelihood(self) -> Fit:
        return self.ideal

    def workload(self, n: int) -> Workload:
        return ONE_BY_ONE if self._is_refitted else Workload(min(2500, batch_size(self._study.means.size**2)), 10_000)

    def _fitted(self, data: pd.DataFrame) -> Fit:
        return fit_repeated(data, **self._fit)

    def _in_batches(self, n: int, rng: np.random.Generator, size: int) -> Iterator[tuple[Array, Array]]:
        estimates = self._study.draw(apportion(n, self.shares), size, rng)
        if estimates is not None and self._is_testable(estimates.df.nominal, estimates.has_likelihood):
            yield np.arange(size), self.targets.results(estimates, rng)

    def _is_testable(self, df: float, has_likelihood: bool) -> bool:
        """Return whether estimates without a likelihood still allow the chosen test; those with one always do."""
        if self.targets.hypothesis is None or has_likelihood:
            return True
        return self.targets.statistic not in LIKELIHOOD_STATISTICS and df >= self.targets.hypothesis.rank
