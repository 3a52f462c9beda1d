"""A population from which studies can be drawn."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, as_divisor, square_root
from .._batches import Seed, generator, resolve_seed
from .._display import html_table
from .._options import choice, listing, whole_number
from ..errors import DataError
from ..inference.sampling import Errors
from ..inference.testing.simulation.null_simulation import StandardisedDraws
from ..models.effects import EffectsFit, Moments, draw_covariates, draw_outcomes, summarise
from . import assumptions
from .allocation import MOST_ROWS, apportion
from .cells import Cells, Indicator, by_cell, cells_from

_IDEAL_ROWS = 60_000
"""The rows of the data set that stands for the population. More rows round its shares less, but fit more slowly."""


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """The population that a planned study would sample.

    The data have the outcome `y`, the treatment `x`, and with a table of means the category `k`. Wherever
    a value is given "by cell", it may be one number, one for each treatment, or a table like `means`.

    Parameters
    ----------
    means : list, mapping or table
        The outcome's mean for each treatment, the control first; or a table of treatments (rows) by
        categories (columns). With covariates, these are the intercepts at covariates of 0.
    sd : by cell
        The residual standard deviation.
    shares : by cell, optional
        Relative cell sizes; equal by default.
    slopes : mapping, optional
        For each normally distributed covariate, its slope by cell.
    covariate_means : mapping, optional
        For each covariate, its mean by cell; 0 by default.
    covariate_cov : array_like, optional
        The covariates' covariance within cells, or one matrix for each cell; the identity by default.
    measurement : mapping, optional
        Makes `y` or a covariate latent. A value is the list of its indicators' error variances, or a
        mapping with `error_variances`, `loadings` and `intercepts`. Indicators of `z` are `z1`, `z2`, ...
    sampling : {"fixed", "stochastic"}
        Whether the design sets the cell sizes, or they are multinomial. Covariates are always random.
    errors : {"normal", "skewed", "heavy"} or callable
        The outcome's errors: normal, exponential, t with 5 degrees of freedom, or from a function
        `(rng, size)`; all standardised.

    Examples
    --------
    >>> Population([0, 0.3, 0.6], sd=1).draw(90, rng=1)["x"].value_counts().tolist()
    [30, 30, 30]
    """

    sampling: str
    _errors: Errors
    _cells: Cells
    _analysis: dict[str, Any] = field(default_factory=dict)
    """The arguments of `fit_effects` that describe this population correctly."""

    def __init__(
        self,
        means: Any,
        sd: Any = 1.0,
        *,
        shares: Any = None,
        slopes: Mapping[str, Any] | None = None,
        covariate_means: Mapping[str, Any] | None = None,
        covariate_cov: Any = None,
        measurement: Mapping[str, Any] | None = None,
        sampling: str = "fixed",
        errors: Errors = "normal",
    ) -> None:
        cells = cells_from(means, sd, shares, slopes, covariate_means, covariate_cov, measurement)
        analysis = {
            "outcome": "y",
            "treatment": "x",
            "categorical": ["k"] if len(cells.strata) > 1 else [],
            "continuous": list(slopes or ()),
        }
        if np.ptp(cells.sd) > 0:
            analysis["variance"] = "by_cell"
        self._set(sampling, errors, cells, analysis)

    def _set(self, sampling: str, errors: Errors, cells: Cells, analysis: dict[str, Any]) -> "Population":
        """Check and store the parts of a new population, and return it."""
        choice("sampling", sampling, ("fixed", "stochastic"))
        if not callable(errors):
            choice("errors", errors, ("normal", "skewed", "heavy"))
        elif not isinstance(errors, StandardisedDraws):
            errors = StandardisedDraws.calibrated(errors, 0)
        measurement: dict[str, list[str]] = {}
        for indicator in cells.indicators:
            measurement.setdefault(indicator.variable, []).append(indicator.name)
        analysis = {"group_weights": sampling, **analysis, "levels": cells.levels, "measurement": measurement or None}
        vars(self).update(sampling=sampling, _errors=errors, _cells=cells, _analysis=analysis)
        return self

    @classmethod
    def from_fit(cls, fit: EffectsFit, *, sampling: str | None = None, errors: Errors = "normal") -> "Population":
        """Return the population that a pilot study estimates, with that study's names and model.

        `sampling` follows the fit's group weights by default. A pilot's effects are noisy, and too large
        if it was chosen for its success, so treat the resulting power as optimistic.
        """
        _require_drawable(fit)
        cells, analysis = _cells_of_pilot(fit), _analysis_of_pilot(fit)
        sampling = sampling or ("stochastic" if fit._vocabulary.averaging.settings.random_shares else "fixed")
        return cls.__new__(cls)._set(sampling, errors, cells, analysis)

    @property
    def cells(self) -> pd.DataFrame:
        """A table of each cell's `share`, the outcome's `mean`, and its residual `sd`."""
        cells = self._cells
        names = [self._analysis["treatment"], *self._analysis["categorical"]]
        index = [
            ", ".join(map("{}={}".format, names, (level, *stratum)))
            for level in cells.levels
            for stratum in cells.strata
        ]
        return pd.DataFrame({"share": cells.shares, "mean": cells.outcome_means, "sd": cells.sd}, index=index)

    @property
    def _summary(self) -> str:
        covariates = listing(self._analysis["continuous"]) or "none"
        return f"Population with {self.sampling} cell sizes; continuous covariates: {covariates}"

    def _in_words(self) -> dict[str, Any]:
        """Return the assumptions and the group sizes in words, for the paragraph of a planned study."""
        analysis = self._analysis
        names = [f"({name})" if ", " in name else name for name in self.cells.index.str.replace("=", " = ")]
        assumed = assumptions.of_cells(self._cells, names, analysis["outcome"], analysis["continuous"], self._errors)
        sizes = assumptions.sizes(self._cells.shares)
        return {
            "population": assumed,
            "sizes": sizes if self.sampling == "fixed" else f"{sizes} on average, left to chance",
        }

    def __repr__(self) -> str:
        return f"{self._summary}\n{self.cells.round(3)}"

    def _repr_html_(self) -> str:
        cells = self.cells
        rows = ([name, *(f"{value:.4g}" for value in row)] for name, *row in cells.itertuples())
        return html_table(self._summary, ["", *cells.columns], rows)

    def draw(self, n: int, *, rng: Seed = None) -> pd.DataFrame:
        """Return a simulated data set of `n` rows, sorted by cell.

        Returns
        -------
        DataFrame
        """
        source = rng if isinstance(rng, np.random.Generator) else generator(resolve_seed(rng))
        sizes = self._sizes(source, whole_number("n", n, most=MOST_ROWS), 1)[0]
        cell = np.repeat(np.arange(len(sizes)), sizes)
        return self._frame(cell, self._noise(source, len(cell)))

    @property
    def _fixed_shares(self) -> Array | None:
        """The cells' shares if the design fixes them, and `None` if they are left to chance."""
        return self._cells.shares if self.sampling == "fixed" else None

    def _with_allocation(self, allocation: Any) -> "Population":
        """Return a copy with these relative sizes of the treatments, each of which keeps its mix of strata."""
        cells = self._cells
        wanted = by_cell("allocation", allocation, pd.DataFrame(0.0, index=cells.levels, columns=[0]))
        if (wanted <= 0).any():
            raise DataError("allocation must be positive for every treatment.")
        shares = cells.shares.reshape(len(cells.levels), -1)
        shares = shares / shares.sum(axis=1, keepdims=True) * (wanted / wanted.sum())[:, None]
        return Population.__new__(Population)._set(
            self.sampling, self._errors, replace(cells, shares=shares.ravel()), self._analysis
        )

    def _sizes(self, rng: np.random.Generator, n: int, size: int) -> Array:
        """Return the `(size, cells)` cell sizes of `size` studies of `n` rows each."""
        if self.sampling == "stochastic":
            return rng.multinomial(n, self._cells.shares, size)
        return np.tile(apportion(n, self._cells.shares), (size, 1))

    def _noise(self, rng: np.random.Generator, rows: int) -> Array:
        """Draw standardised columns for the covariates, the outcome's error, and the indicators' errors."""
        width = self._cells.means.shape[1]
        noise = rng.standard_normal((rows, width + 1 + len(self._cells.indicators)))
        if callable(self._errors):
            noise[:, width] = self._errors(rng, rows)
        elif self._errors == "skewed":
            noise[:, width] = rng.standard_exponential(rows) - 1
        elif self._errors == "heavy":
            noise[:, width] = rng.standard_t(5, rows) * np.sqrt(3 / 5)
        return noise

    def _variables(self, cell: Array, noise: Array) -> list[Array]:
        """Return the covariates and then the outcome of rows that have these cells and this noise."""
        cells = self._cells
        width = self._cells.means.shape[1]
        z = cells.means[cell] + np.einsum("rij,rj->ri", cells.root[cell], noise[:, :width])
        y = (
            cells.coefficients[cell, 0]
            + (cells.coefficients[cell, 1:] * z).sum(axis=1)
            + cells.sd[cell] * noise[:, width]
        )
        return [*z.T, y]

    def _frame(self, cell: Array, noise: Array) -> pd.DataFrame:
        """Return the data set of rows with these cells and this noise. Indicators replace latent variables."""
        cells = self._cells
        names = self._analysis
        level, stratum = np.divmod(cell, len(cells.strata))
        columns = {names["treatment"]: pd.Categorical.from_codes(level, cells.levels)}
        for name, labels in zip(names["categorical"], zip(*cells.strata, strict=True), strict=True):
            columns[name] = pd.Categorical(labels, categories=list(dict.fromkeys(labels))).take(stratum)
        variables = dict(zip([*names["continuous"], names["outcome"]], self._variables(cell, noise), strict=True))
        columns.update({name: values for name, values in variables.items() if name not in (names["measurement"] or {})})
        for indicator, error in zip(cells.indicators, noise[:, len(variables) :].T, strict=True):
            columns[indicator.name] = (
                indicator.intercept
                + indicator.loading * variables[indicator.variable]
                + indicator.error_sd[cell] * error
            )
        return pd.DataFrame(columns)

    def _ideal(self) -> pd.DataFrame:
        """Return a large data set whose shares, means and covariances are those of the population."""
        sizes = np.maximum(apportion(_IDEAL_ROWS, self._cells.shares), 50)
        width = self._cells.coefficients.shape[1] + len(self._cells.indicators)
        return self._frame(np.repeat(np.arange(len(sizes)), sizes), exact_noise(sizes, width))

    def _rows(self, rng: np.random.Generator, sizes: Array) -> list[Array]:
        """Draw the covariates and the outcome of studies with these `(studies, cells)` sizes, one after another."""
        cell = np.repeat(np.arange(sizes.size) % sizes.shape[1], sizes.ravel())
        return self._variables(cell, self._noise(rng, len(cell)))

    def _moments(self, rng: np.random.Generator, n: int, size: int, centre: Array) -> Moments:
        """Draw the sufficient statistics of `size` studies, with covariates centred at `centre`."""
        cells = self._cells
        sizes = self._sizes(rng, n, size)
        if self._errors == "normal":
            mean, root = draw_covariates(rng, sizes * 1.0, cells.means, cells.root)
            moments = draw_outcomes(rng, size, sizes * 1.0, mean, root, cells.coefficients, cells.sd)
        else:
            code = np.repeat(np.arange(sizes.size), sizes.ravel())
            moments = Moments.of(*summarise(code, self._rows(rng, sizes), sizes.size), size)
        return replace(moments, z_mean=moments.z_mean - centre)


def _require_drawable(fit: EffectsFit) -> None:
    """Raise a `DataError` unless a `Population` can draw studies like this pilot."""
    if not isinstance(fit, EffectsFit):
        raise DataError("from_fit needs the result of fit_effects or from_cell_summaries.")
    design = fit._design
    if (
        design.family != "gaussian"
        or fit._model.gaps
        or not design.present.all()
        or not all(feature.is_column for feature in design.features)
    ):
        raise DataError("from_fit needs a continuous outcome, usable cells throughout, and no products of covariates.")
    if design.adjusted:
        raise DataError(
            "A Population cannot draw the covariates in adjust. Fit the pilot with fit_regression, and use "
            "RegressionPopulation.from_fit."
        )
    if fit._model.description.clusters is not None:
        raise DataError("A Population has independent rows, so it would overstate the power of a clustered study.")


def _cells_of_pilot(fit: EffectsFit) -> Cells:
    """Return a pilot's estimates of each cell's share, regression, residual spread and covariates."""
    design = fit._design
    settings = fit._vocabulary.averaging.settings
    description = fit._summary
    moments = description.moments
    coefficients = design.coefficients(fit._model.theta[None])
    residual_ss = moments.residuals(coefficients)[0][0] / moments.n[0] * design.counts
    df = design.counts - 1.0
    if not description.measurement:
        df = design.counts - len(design.owners) / design.n_cells
    pooled = settings.variance in ("pooled", "common")
    variances = np.full(design.n_cells, residual_ss.sum() / df.sum()) if pooled else residual_ss / as_divisor(df)
    raw = coefficients[0].copy()  # with intercepts at covariates of 0
    raw[:, 0] -= raw[:, 1:] @ design.centre
    indicators = [
        Indicator(row["name"], row["latent"], row["loading"], row["intercept"], np.sqrt(variance))
        for row, variance in zip(description.measurement, description.error_variances.T, strict=True)
    ]
    root = square_root(moments.zz[0] / as_divisor(moments.n[0] * (1 - 1 / design.counts))[:, None, None])
    shares = moments.n[0] / moments.n.sum()
    means = moments.z_mean[0] + design.centre
    return Cells(list(design.levels), design.strata, shares, raw, np.sqrt(variances), means, root, indicators)


def _analysis_of_pilot(fit: EffectsFit) -> dict[str, Any]:
    """Return the arguments of `fit_effects` that repeat a pilot's analysis."""
    design = fit._design
    settings = fit._vocabulary.averaging.settings
    description = fit._summary
    analysis: dict[str, Any] = {
        "outcome": design.outcome,
        "treatment": design.treatment,
        "categorical": list(design.categorical),
        "continuous": [feature.name for feature in design.features],
        "interactions": sorted(design.interactions),
        "variance": settings.variance,
        "estimator": settings.estimator,
        "randomized": design.randomized,
    }
    if settings.stratum_weights is not None:
        analysis["group_weights"] = dict(zip(design.strata, settings.stratum_weights.tolist(), strict=True))
    elif settings.group_weights == "equal":
        analysis["group_weights"] = "equal"
    if description.measurement and not any(row["se"] for row in description.measurement):
        analysis["loadings"] = "tau-equivalent"
    return analysis


def exact_noise(sizes: Array, width: int) -> Array:
    """Return `width` columns that have, within each cell, exactly the mean 0 and the covariance `I`."""
    rng = generator(0)
    draws = (np.column_stack([np.ones(n), rng.standard_normal((n, width))]) for n in sizes)
    return np.vstack([np.linalg.qr(in_cell)[0][:, 1:] * np.sqrt(len(in_cell)) for in_cell in draws])
