"""The fit of an effects model, with its tables."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._arrays import Array, as_divisor, independent_rows, norms
from ..._options import choice, listing
from ...distributions.reference import PerlmanReference, Reference
from ...errors import DataError, caution_data
from ...estimation.regression.glm import response
from ...frames.columns import Table, as_frame, factor, numbers, required_position
from ...inference.estimating.intervals import summary_table
from ...inference.fit import Fit
from ...inference.presentation import model_data, records
from ...inference.testing.computing.statistics import quadratic_form
from ...language.expressions import Rows
from ...report.figures import plots
from .estimators.assembly import DataSummary
from .quantities.names import EffectsVocabulary
from .study.design import Design
from .study.options import GROUP_WEIGHTS
from .study.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class EffectsFit(Fit):
    """A `Fit` of average and conditional effects, from `fit_effects` or `from_cell_summaries`.

    Examples
    --------
    >>> import orderstat as ost
    >>> data = ost.datasets.therapy()  # simulated
    >>> fit = ost.fit_effects(data, outcome="post", treatment="therapy", categorical=["gender"], continuous=["pre"])
    >>> fit.effects["estimate"].round(2).to_dict()  # each therapy against the wait-list
    {'AE10': 0.15, 'AE20': 0.3}
    """

    _summary: DataSummary

    @property
    def _vocabulary(self) -> EffectsVocabulary:
        assert isinstance(self._model.vocabulary, EffectsVocabulary)
        return self._model.vocabulary

    @property
    def _design(self) -> Design:
        return self._vocabulary.design

    @property
    def effects(self) -> pd.DataFrame:
        """The table of each level's average effect against the control; NaN where a cell that it needs is unusable."""
        return summary_table(self._model, self._vocabulary.by_level("AE"))

    @property
    def adjusted_means(self) -> pd.DataFrame:
        """The table of each level's adjusted mean; NaN where a cell that it needs is unusable."""
        return summary_table(self._model, self._vocabulary.by_level("AdjM"))

    @property
    def cells(self) -> pd.DataFrame:
        """The table of each cell's `n`, `share`, and the outcome's `mean` and `sd`."""
        design = self._design
        moments = self._summary.moments
        n = design.counts
        weight = moments.n[0]
        columns = {
            "n": n,
            "share": weight / weight.sum(),
            "mean": np.where(n > 0, moments.y_mean[0], np.nan),
            "sd": np.where(n > 1, np.sqrt(moments.yy[0] / as_divisor(weight) * n / as_divisor(n - 1)), np.nan),
        }
        return pd.DataFrame(columns, index=[design.cell_name(cell) for cell in range(design.n_cells)])

    @property
    def loadings(self) -> pd.DataFrame:
        """The table of each indicator's `latent`, `loading`, `se`, `intercept`, and `reliability` within the cells."""
        if not self._summary.measurement:
            raise DataError("This fit has no latent variable. Declare one with measurement.")
        return pd.DataFrame(self._summary.measurement).set_index("name").rename_axis(None)

    @property
    def fit_indices(self) -> dict[str, float]:
        """The fit indices of a latent or FIML model: `chisq, df, pvalue, cfi, rmsea, srmr, loglik, aic, bic`."""
        if self._summary.fit_indices is None:
            raise DataError("Fit indices belong to models with measurement or missing='fiml'; this has neither.")
        return dict(self._summary.fit_indices)

    def main_tests(self) -> pd.DataFrame:
        """Run four classical tests: F tests where the fit has `df`, and Wald chi-square tests otherwise.

        The rows are `no_average_effects`, `no_covariate_effects` (in the control group), `no_interaction`
        (of treatment and covariates) and `no_treatment_effects`. A row is NaN where the model has nothing
        to test, a cell is unusable, or the clusters are too few.
        For other families the last three are on the scale of the link.

        Returns
        -------
        DataFrame
            A row for each test.
        """
        design = self._design
        coding = design.coding.reshape(len(design.levels), len(design.strata), *design.coding.shape[1:])
        effects = coding[1:] - coding[0]

        def without_intercept(functions: Array) -> Array:
            rest = functions.copy()
            rest[..., 0, :] -= functions[..., :1, 0, :]
            return rest

        averages = (self._vocabulary.resolve(name) for name in self._vocabulary.by_level("AE"))
        tests = {
            "no_average_effects": Rows.of([average for average in averages if average is not None]),
            "no_covariate_effects": self._on_coefficients(without_intercept(coding[0])),
            "no_interaction": self._on_coefficients(without_intercept(effects)),
            "no_treatment_effects": self._on_coefficients(effects),
        }
        results = [self._wald_test(rows) for rows in tests.values()]
        return pd.DataFrame(results, index=list(tests), columns=["statistic", "df1", "df2", "pvalue"])

    def predict_effects(self, data: Table) -> pd.DataFrame:
        """Predict the effect of each level against the control, for the covariates in each row of `data`.

        Returns
        -------
        DataFrame
            Columns such as `AE10` and `AE10_se`, with the index of `data`. They are NaN in rows with a
            missing covariate. For a latent covariate, `data` needs a column of its values.
        """
        design = self._design
        model = self._model
        frame = as_frame(data)
        stratum = self._strata_of(frame)
        terms, is_certain = self._terms_of(frame)
        complete = (stratum >= 0) & ~np.isnan(terms).any(axis=1)
        coefficients = design.coefficients(model.theta[None])[0]
        result = pd.DataFrame(index=frame.index)
        for level, name in enumerate(self._vocabulary.by_level("AE"), 1):
            values = np.full((len(frame), 2), np.nan)
            for control in np.unique(stratum[complete]):
                rows = complete & (stratum == control)
                cells = [level * len(design.strata) + control, control]
                coding = design.coding[cells]
                needed = self._on_coefficients(coding[0] - coding[1] if design.family == "gaussian" else coding)
                model.require_estimable(needed, [name] * len(needed))
                mean, slope = response(design.family, coefficients[cells] @ terms[rows].T)
                roots = slope[:, :, None] * (terms[rows] @ (coding @ model.root[design.beta]))  # the delta method
                values[rows] = np.column_stack([mean[0] - mean[1], norms(roots[0] - roots[1])])
            values[complete & is_certain] = 0
            result[[name, f"{name}_se"]] = values
        return result

    def relative_efficiency(self, weights: Any = "fixed", *, against: Any = "equal") -> pd.Series:
        """Return how many times more data the weighting `against` needs to estimate each effect as precisely.

        This is the ratio of the two variances (Samuels 1985). Both arguments take what `group_weights`
        does. With an interaction, two weightings estimate different effects.

        Returns
        -------
        Series
            By effect.
        """
        averaging = self._vocabulary.averaging
        variances = []
        for scheme in (against, weights):
            GROUP_WEIGHTS.check(scheme)
            chosen = Settings.of(self._design, "", "", scheme, None)
            settings = replace(
                averaging.settings, group_weights=chosen.group_weights, stratum_weights=chosen.stratum_weights
            )
            if settings.random_shares and not averaging.settings.random_shares:
                raise DataError("Stochastic weights can only be compared on a fit with group_weights='stochastic'.")
            extra = self._vocabulary.parameters[self._design.n_parameters :]
            model = replace(self._model, vocabulary=EffectsVocabulary(replace(averaging, settings=settings), extra))
            variances.append(Fit(replace(model, cautions=())).estimate(*self._vocabulary.by_level("AE"))["se"] ** 2)
        return (variances[0] / variances[1]).rename("relative_efficiency")

    def plot(self, *, along: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the average effects with 95% intervals, or the effects `along` a continuous covariate.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if along is None:
            return plots.estimates(self._labelled(self.effects), f"effect on {self._model.description.outcome}", ax)
        if not self._summary.ranges:
            raise DataError("This fit has no continuous covariate to plot along. Leave along out.")
        choice("along", along, list(self._summary.ranges))
        grid = np.linspace(*self._summary.ranges[along], 41)
        curves = {
            f"{label} vs {self._design.levels[0]}": self.estimate(
                *(f"AE[`{label}`, `{along}`={value:.17g}]" for value in grid)
            )
            for label in self._design.levels[1:]
        }
        return plots.along(grid, curves, along, self._model.description.outcome, ax)

    def _terms_of(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Return each row's 1 and centred features, NaN where one is missing; and whether its outcome is certain."""
        design = self._design
        terms = np.ones((len(frame), len(design.features) + 1))
        is_certain = np.zeros(len(frame), dtype=bool)
        marked = {}
        for name, certainty in design.adjusted_labels.items():
            known = list(certainty)
            codes = _positions(frame, name, known)
            marked.update({(name, label): codes == code for code, label in enumerate(known)})
            is_certain |= np.array(list(certainty.values()))[codes]
            terms[codes < 0, 0] = np.nan
        for index, feature in enumerate(design.features):
            if feature.category:
                values = marked[feature.category]
            else:
                values = np.prod([numbers(frame, name) ** power for name, power in feature.powers], axis=0)
            terms[:, index + 1] = values - design.centre[index]
        return terms, is_certain

    def _strata_of(self, frame: pd.DataFrame) -> Array:
        """Return each row's stratum, or -1 where a category is missing."""
        design = self._design
        positions = np.zeros((len(frame), len(self._design.categorical)), dtype=int)
        known = [list(dict.fromkeys(labels)) for labels in zip(*design.strata, strict=True)]
        for index, name in enumerate(design.categorical):
            positions[:, index] = _positions(frame, name, known[index])
        stratum = np.full(len(frame), -1)
        for index, labels in enumerate(design.strata):
            stratum_positions = [categories.index(label) for categories, label in zip(known, labels, strict=True)]
            stratum[(positions == stratum_positions).all(axis=1)] = index
        if (unseen := np.flatnonzero((stratum < 0) & (positions >= 0).all(axis=1))).size:
            raise DataError(
                f"Data row {unseen[0] + 1} has a combination of {listing(design.categorical)} that the fit never "
                "saw. Remove it."
            )
        return stratum

    def _on_coefficients(self, rows: Array) -> Rows:
        """Return the independent ones among these contrasts of the coefficients, as rows over all parameters."""
        rows = rows.reshape(-1, rows.shape[-1])
        rows = rows[independent_rows(rows)]
        matrix = np.pad(rows, ((0, 0), (0, len(self._model.theta) - rows.shape[1])))
        return Rows(matrix, np.zeros(len(rows)), np.zeros((len(rows), 0)))

    def _wald_test(self, tested: Rows) -> tuple[float, int, float, float]:
        """Return the statistic, df1, df2 and p-value of Wald's test of `tested = 0`.

        It is an F or a chi-square test, or with clusters Hotelling's T^2. All but df1 are NaN where there is none.
        """
        model = self._model
        rank = len(tested)
        values, jacobian = tested.at(model.theta)
        rows = (jacobian @ model.root)[None]
        no_test = np.nan, rank, np.nan, np.nan
        if not rank or any(model.obstacles(tested)):
            return no_test
        has_singular_covariance = len(independent_rows(rows[0], 1e-7)) < rank
        if has_singular_covariance:
            return no_test
        wald = quadratic_form(values[None], rows)[0]
        df = float(model.estimates.degrees_of_freedom(jacobian[None])[0])
        if model.estimates.df.is_wishart and df < rank:  # too few clusters for so many rows
            return no_test
        reference = (PerlmanReference if model.estimates.df.is_wishart else Reference)(df, rank, rank)
        statistic, df = reference.classical(wald)
        return statistic, rank, np.nan if np.isinf(df) else df, reference.tails(wald, np.array([rank]))[0]

    def _labelled(self, table: pd.DataFrame) -> list[dict[str, Any]]:
        """Return the table's rows as records, each with a `label` that describes its name in words."""
        return [{**row, "label": self._vocabulary.describe(row["name"])} for row in records(table)]

    def _data(self) -> dict[str, Any]:
        model = model_data(self._model)
        if self._model.gaps is not None:
            model["assumptions"] += list(dict.fromkeys(self._model.gaps.reasons))
        return {
            "kind": "effects",
            "model": model,
            **caution_data(self.cautions),
            "effects": self._labelled(self.effects),
            "adjusted_means": [{**row, "is_mean": True} for row in self._labelled(self.adjusted_means)],
            "main_tests": records(self.main_tests()),
            "cells": records(self.cells),
            "measurement": self._summary.measurement,
            "fit_indices": self._summary.fit_indices,
        }


def _positions(frame: pd.DataFrame, name: str, labels: list[str]) -> Array:
    """Return each row's position among the fit's labels of a column, or -1 where it is missing."""
    coded = factor(frame, name)
    positions = [required_position(labels, text, name) for text in coded.labels]
    return np.asarray(np.array([*positions, -1])[coded.codes])
