"""Hints in a regression's residuals that their spread is unequal, or that they are skewed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._arrays import Array, as_divisor, dots, norms
from ...frames.formulas.calculating.values import Categories
from ...inference import tuning
from ...inference.model import Model, SecondOpinion
from .cells import Cells

_MOST_ROWS = 20_000
"""The size of the sample by which a large table's residuals are judged. More rows would find more, and take longer."""
_SMALL_IN_SAMPLE = 200
"""A group's expected rows in the sample below which all its rows are taken, as a rule of thumb."""
FEWEST_RESIDUALS = 8
"""The fewest residuals whose shape is judged, as a rule of thumb."""
_ROWS_PER_CELL = 5
"""The average size of cells below which the residuals are judged as one group, as a rule of thumb."""
_KURTOSIS_Z = 4
"""The number of standard errors from which kurtosis counts, which is high because its estimate is skewed itself."""
_NOTABLE_SKEWNESS = 1
"""The skewness from which a note suggests ranks for the next study, as a rule of thumb."""
_NOTABLE_KURTOSIS = 5
"""The kurtosis from which a note suggests ranks for the next study, as a rule of thumb."""
_WITH_COVARIATES = "changes with the covariates"


class _Groups(NamedTuple):
    """The groups that have at least three rows, with their residuals."""

    rows: Array | slice
    group: Array
    sizes: Array
    residuals: Array
    """The residuals, centred in each group."""
    sd: Array

    @classmethod
    def of(cls, residuals: Array, group: Array) -> "_Groups | None":
        """Return the groups of at least three rows; `None` if they have too few rows or constant residuals."""
        sizes = np.bincount(group)
        rows: Array | slice = slice(None)
        if not (is_judged := sizes >= 3).all():
            rows = is_judged[group]
            residuals = residuals[rows]
            group = (is_judged.cumsum() - 1)[group[rows]]
            sizes = sizes[is_judged]
        if len(group) < FEWEST_RESIDUALS or (residuals == residuals[0]).all():
            return None
        residuals = residuals - (np.bincount(group, residuals) / sizes)[group]
        sd = np.sqrt(np.bincount(group, residuals**2) / (sizes - 1))
        sd[sd < 1e-12 * sd.max()] = 0  # a constant group
        return cls(rows, group, sizes, residuals, sd)

    @property
    def standardized(self) -> Array:
        """The residuals, divided by their group's standard deviation."""
        return np.asarray(self.residuals / as_divisor(self.sd)[self.group])

    def divided_by(self, spread: Array) -> "_Groups":
        """Return the groups with each row's residual divided by its `spread`."""
        residuals = self.residuals / spread
        return self._replace(residuals=residuals, sd=np.sqrt(np.bincount(self.group, residuals**2) / (self.sizes - 1)))

    def distances(self) -> tuple[Array, Array]:
        """Return the square root of each row's distance from its group's median, and that group's mean of them."""
        _, group, sizes, residuals, _ = self
        ordered = residuals[np.lexsort((residuals, group))]
        starts = sizes.cumsum() - sizes
        medians = (ordered[starts + sizes // 2] + ordered[starts + (sizes - 1) // 2]) / 2
        distances = np.sqrt(np.abs(residuals - medians[group]))
        return distances, (np.bincount(group, distances) / sizes)[group]


def skewness_of(residuals: Array, group: Array, skew_z: float) -> float:
    """Return the residuals' skewness, or 0 where it is within chance.

    It is that of `ResidualShape` without covariates, at a fraction of the work.
    """
    if (groups := _Groups.of(residuals, group)) is None:
        return 0.0
    return _skewness(groups, skew_z)[0]


@dataclass(frozen=True)
class ResidualShape:
    """What a regression's residuals show of unequal spread, skewness and heavy tails."""

    spread_pvalue: float = 1.0
    spread: str = ""
    """What the spread changes with, in words."""
    skewness: float = 0.0
    """The residuals' skewness, or 0 where it is within chance."""
    kurtosis: float = 3.0
    """The residuals' kurtosis, or the normal value 3 where it does not exceed that significantly."""
    rows: float = 1.0
    """The approximate number of rows behind the least certain estimate."""
    leverage: float = 0.0
    """The largest leverage that the covariates give a row, approximately."""
    skewed_cell: int | None = None
    """The cell whose skewness is given, if the residuals as a whole are not skewed."""
    cells: Cells | None = None

    @classmethod
    def of(
        cls, residuals: Array, group: Array, covariates: Array | None = None, skew_z: float = tuning.SKEW_Z
    ) -> "ResidualShape":
        """Test the residuals for unequal spread, skewness and heavy tails, and return what is found.

        `covariates` come from `with_squares`. Skewness counts from `skew_z` standard errors on.

        The spread is tested as by Brown and Forsythe: by a regression of the distances from each group's median. Their
        square roots are used, which are nearly symmetric, so that a few outliers decide nothing.
        """
        if (groups := _Groups.of(residuals, group)) is None:
            return cls()
        sizes = groups.sizes
        distances, typical = groups.distances()
        by_group = f"differs between groups (standard deviations from {groups.sd.min():.3g} to {groups.sd.max():.3g})"
        spread_pvalues = {by_group: _brown_forsythe(distances, typical, len(sizes))} if len(sizes) > 1 else {}

        rows = float(sizes.min())
        leverage = 0.0
        if covariates is not None and covariates.shape[1]:
            trend, rank = _linear_trend(covariates[groups.rows], distances - typical)
            spread_pvalues[_WITH_COVARIATES] = _score_test(trend, distances - typical, rank)
            if spread_pvalues[_WITH_COVARIATES] < tuning.HINT:  # or the widest rows would pass for skew
                groups = groups.divided_by(np.maximum(1 + trend / as_divisor(typical), 0.5) ** 2)
            leverage = float(covariates[:, -1].max() / len(distances))
            rows = min(rows, len(distances) / (1 + rank))

        skewness, skewed_group = _skewness(groups, skew_z)
        skewed_cell = None if skewed_group is None else int(np.unique(group[groups.rows])[skewed_group])
        kurtosis = _kurtosis(groups.standardized)

        spread, pvalue = min(spread_pvalues.items(), key=lambda test: test[1], default=("", 1.0))
        if not skewness and kurtosis == 3:  # on normal residuals, Bartlett's test has more power
            by_bartlett = bartlett_pvalue(groups.sd**2 * (sizes - 1), sizes - 1.0)
            if by_bartlett < pvalue:
                spread, pvalue = by_group, by_bartlett
        bonferroni_pvalue = min(pvalue * max(len(spread_pvalues), 1), 1.0)
        return cls(bonferroni_pvalue, spread, skewness, kurtosis, rows, leverage, skewed_cell)

    def second_opinion(self, weaker: Callable[[], Model] | None, option: str) -> SecondOpinion:
        """Return the second opinion that this shape calls for, with its doubt and its margin.

        `weaker` gives the model that allows for unequal spread. It is `None` for a model that does so itself.
        """
        opinion = SecondOpinion(weaker, option if weaker else "")
        is_unequal = self.spread_pvalue < tuning.HINT
        if not self.skewness:
            # A sandwich is too liberal too where a few extreme rows decide it.
            is_faint = self.spread_pvalue > tuning.CLEAR_HINT
            rests_on_few = self.leverage > tuning.EXTREME_LEVERAGE and self.spread == _WITH_COVARIATES and not is_faint
            slope, most = tuning.LEVERAGE_MARGIN
            margin = min(slope * self.leverage, most) if rests_on_few else 0.0
            is_doubted = is_unequal and (weaker is not None or margin > 0)
            doubt = f"The residuals' spread {self.spread}"
            return opinion.doubting(doubt, margin, is_faint=is_faint) if is_doubted else opinion
        opinion = replace(opinion.doubting(*self._on_skew(None)), for_claim=self._on_skew)
        # Resampling takes the spread to be equal, which a few extreme rows cannot confirm.
        if is_unequal or self.leverage > tuning.EXTREME_LEVERAGE:
            return opinion
        return replace(opinion, errors=("permutation", "residuals"))

    def _on_skew(self, jacobian: Array | None) -> tuple[str, float]:
        """Return the doubt and the margin that skew raises for the claim with this Jacobian, or else for any."""
        cells = self.cells
        doubt = "The residuals"
        if self.skewed_cell is not None:
            doubt += f" of {cells.described(self.skewed_cell) if cells else 'one group'}"
        doubt += f" are skewed (skewness {self.skewness:.1f})"
        if self.spread_pvalue < tuning.HINT:
            joiner = " and their" if self.skewed_cell is None else ", the"
            doubt += f"{joiner} spread {self.spread}"
        rows = self.rows
        support = cells.behind(jacobian) if cells and jacobian is not None else None
        if cells and support:
            if self.skewed_cell is not None and not support.is_involved[self.skewed_cell]:
                return (f"The residuals' spread {self.spread}" if self.spread_pvalue < tuning.HINT else ""), 0.0
            rows = max(rows, support.rows)
            if self.skewed_cell is None and cells.sizes[support.main_cell] < cells.sizes.max() / 2:
                doubt += f", and the claim rests most on {cells.described(support.main_cell)}"
        margin = tuning.SKEW_MARGIN * abs(self.skewness) / np.sqrt(rows) + self.leverage
        return doubt, min(margin, tuning.LARGEST_MARGIN)

    @property
    def notes(self) -> list[str]:
        """Advice for the next study. As a warning, it would invite trying tests until one rejects."""
        if abs(self.skewness) < _NOTABLE_SKEWNESS and self.kurtosis < _NOTABLE_KURTOSIS:
            return []
        return [
            "The residuals are skewed or heavy-tailed. When planning a study of such an outcome, consider rank(y) in a "
            "formula, which tends to have more power. Do not switch after seeing a result."
        ]


def some_rows(group: Array, sizes: Array) -> Array | slice:
    """Return enough rows to judge the residuals by.

    For a large table they are a fixed random sample, with the whole of its small groups.
    """
    if len(group) <= _MOST_ROWS:
        return slice(None)
    rows = np.random.default_rng(0).choice(len(group), _MOST_ROWS, replace=False)
    is_small = (sizes > 0) & (sizes * _MOST_ROWS < _SMALL_IN_SAMPLE * len(group))
    return np.union1d(rows, np.flatnonzero(is_small[group])) if is_small.any() else rows


def design_shape(x: Array, residuals: Array, factors: Mapping[str, Categories] | None = None) -> ResidualShape:
    """Return the shape of the residuals of a regression on any design matrix.

    Its columns with up to three values make the cells, and the others are covariates. The `factors` of its rows give
    the cells their names.
    """
    everyone = np.zeros(len(x), dtype=np.int8)
    rows = some_rows(everyone, np.array([len(x)]))
    places = np.arange(len(x))[rows]
    x, residuals = x[rows], residuals[rows]
    is_coded = np.asarray((np.diff(np.sort(x, axis=0), axis=0) > 0).sum(axis=0) < 3)
    coded = x[:, is_coded] / as_divisor(np.abs(x[:, is_coded]).max(axis=0))
    patterns = np.round(coded @ np.sqrt(np.pi + np.arange(coded.shape[1])), 9)
    _, first_rows, group = np.unique(patterns, return_index=True, return_inverse=True)
    if len(x) < _ROWS_PER_CELL * len(first_rows):  # too many cells to judge each
        return ResidualShape.of(residuals, np.zeros_like(group), with_squares(x))
    shape = ResidualShape.of(residuals, group, with_squares(x[:, ~is_coded]))
    if not shape.skewness:
        return shape
    names = [
        ", ".join(f"{name}={factor.labels[factor.codes[row]]}" for name, factor in (factors or {}).items())
        for row in places[first_rows]
    ]
    return replace(shape, cells=Cells.of_design(x, group, names))


def with_squares(columns: Array) -> Array:
    """Return the standardized columns, and as a last one each row's squared distance from their centre."""
    standard = (columns - columns.mean(axis=0)) / as_divisor(columns.std(axis=0))
    return np.column_stack([standard, dots(standard, standard)]) if columns.shape[1] else columns


def _linear_trend(covariates: Array, values: Array) -> tuple[Array, int]:
    """Return the least-squares fit of the values on the centred covariates, and the rank of those."""
    centred = covariates - covariates.mean(axis=0)
    scaled = centred / as_divisor(norms(centred.T))
    slopes, _, rank, _ = np.linalg.lstsq(scaled, values, rcond=1e-9)
    return scaled @ slopes, int(rank)


def _score_test(fitted: Array, values: Array, df: int) -> float:
    """Return the p-value of the score test `n R^2`, against chi-square, for a regression's centred fitted values."""
    centred = values - values.sum() / len(values)
    total = centred @ centred
    return float(special.chdtrc(df, len(values) * (fitted @ fitted) / total)) if df and total > 0 else 1.0


def _brown_forsythe(distances: Array, group_means: Array, n_groups: int) -> float:
    """Return the p-value of Brown and Forsythe's test of equal spread, in the form of a score test."""
    return _score_test(group_means - distances.sum() / len(distances), distances, n_groups - 1)


def _skewness(groups: _Groups, skew_z: float) -> tuple[float, int | None]:
    """Return the skewness of all residuals, or else that of one group with its number; 0 where it is within chance.

    In normal samples its variance is about 6 / n.
    """
    standard = groups.standardized
    sizes = groups.sizes
    squares = standard * standard
    second = np.bincount(groups.group, squares) / sizes
    third = np.bincount(groups.group, squares * standard) / sizes
    by_group = third / as_divisor(second) ** 1.5
    z = by_group / np.sqrt(6 * (sizes - 2) / ((sizes + 1) * (sizes + 3)))
    if abs(sizes @ z) > skew_z * (sizes @ sizes) ** 0.5:
        return float(sizes @ by_group / len(standard)), None
    most_skewed = np.abs(z).argmax()
    if abs(z[most_skewed]) > tuning.ONE_GROUP_SKEW_Z:
        return float(by_group[most_skewed]), int(most_skewed)
    return 0.0, None


def _kurtosis(standard: Array) -> float:
    """Return the residuals' kurtosis, or the normal value 3 where it does not exceed that significantly.

    In normal samples its variance is about 24 / n.
    """
    squares = standard * standard
    kurtosis = len(standard) * (squares @ squares) / squares.sum() ** 2
    standard_error = np.sqrt(24 / len(standard))
    return float(kurtosis if kurtosis > 3 + _KURTOSIS_Z * standard_error else 3)


def bartlett_pvalue(squares: Array, df: Array) -> float:
    """Return the p-value of Bartlett's (1937) test of equal variances, from each group's sum of squares."""
    squares, df = squares[df >= 2], df[df >= 2]
    if len(df) < 2 or not squares.any():
        return 1.0
    total_df = df.sum()
    variances = np.maximum(squares / df, 1e-12 * squares.sum() / total_df)
    pooled = df @ variances / total_df
    correction = 1 + ((1 / df).sum() - 1 / total_df) / (3 * (len(df) - 1))
    statistic = -df @ np.log(variances / pooled) / correction
    return float(special.chdtrc(len(df) - 1, statistic))
