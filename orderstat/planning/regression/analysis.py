"""The analysis of a `RegressionPopulation`, by `fit_regression`.

Studies are simulated in the quickest of three ways that is accurate: only their estimates are drawn; or whole studies
are drawn and fitted in a batch; or one by one.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import Array, independent_rows
from ..._batches import generator
from ...errors import Caution, ConvergenceError, DataError, OrderstatError, quietly
from ...frames.formulas.parsing.formula import parse_formula
from ...inference.estimates import Scale
from ...inference.fit import Fit
from ...inference.model import Method, Model
from ...inference.sampling import batch_size
from ...inference.testing.computing.statistics import LIKELIHOOD_STATISTICS
from ...models.regression import ExpectedFit, PlannedRegression, Request, fit_regression
from ..allocation import MOST_ROWS
from ..analysis import ONE_BY_ONE, Analysis, Workload
from ..decisions import Targets
from . import words
from .accuracy import is_accurate
from .design import Rows
from .outcomes import Events
from .population import RegressionPopulation

_FIT_OPTIONS = ("formula", "family", "link", "estimator", "variance", "cluster")
_MOST_SHARING_ROWS = 200_000
"""The rows at which the search for a size ends where units share others, since each size then needs its whole
design."""
_MOST_REFITTED_ROWS = 100_000
"""The rows above which studies are refitted only on request, since that takes up to hours."""
_NOTABLE_MISFIT = 1e-3
"""The formula's misfit, as a share of the residual variance, above which the power gets a caution. It is above 0, so
that rounded expected values get none."""
_MOST_LISTED_SHARES = 12
"""The most groups whose allocation is written as a ratio. A longer one would be hard to read in a table."""


class _Study(NamedTuple):
    """The rows of one planned study. Those of a large one are a sample of its units."""

    rows: Rows
    regression: PlannedRegression
    copies: float
    """The ratio of the study's units to the units in `rows`."""


class RegressionAnalysis(Analysis):
    """The analysis of a `RegressionPopulation`'s samples, in the quickest way that is accurate at each size."""

    def __init__(self, population: RegressionPopulation, options: Mapping[str, Any], method: str) -> None:
        super().__init__(population, options, _FIT_OPTIONS)
        self._truth = truth = population._truth
        self._method = method
        self.shares = truth.design.shares
        self._request = Request.of(truth.parsed, truth.options)
        matching = {"formula": truth.formula, **truth.options}
        self._fit = {**matching, **self._fit}
        is_plain = all(
            self._fit.get(name) is None for name in ("estimator", "variance", "cluster", "sampling_variance")
        )
        self._is_default = self._fit == matching and is_plain and self._can_test_a_batch
        self._workloads: dict[int, Workload] = {}
        self._latest: dict[int, tuple[ExpectedFit, Targets]] = {}

        with quietly():
            expected = self._expected(self._study(self._sample_size, generator(0)))
            self.ideal = Fit(self._with_method(expected.model))
        self._misfit = expected.misfit
        self.targets = self._targets(expected.model, self._can_draw_statistic)
        if not self._is_default or self.options.statistic != "auto":
            self._check_options()
        self.most_observations = MOST_ROWS
        if truth.design.shared:
            self.most_observations = max(int(_MOST_SHARING_ROWS / truth.design.rows_per_unit), self._sample_size)
        self.notes = [f"The sample size counts {words.counted(truth)}.", *self.ideal._model.notes_for_a_paper]
        self.cautions = list(truth.cautions)
        if self._misfit > _NOTABLE_MISFIT and not truth.pilot:
            text = (
                "The formula cannot reproduce the expected values, so the power is that of a model which fits them "
                "only roughly. To give each condition its own mean, make a number a factor with C(), or add the "
                "interaction."
            )
            self.cautions.append(Caution("rough power", text))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_latest": {}}

    @cached_property
    def _sample_size(self) -> int:
        """The number of units that stand for any larger number, with their groups in nearly the exact shares."""
        design = self._truth.design
        in_smallest_group = 4 if design.step > 1 else 50
        size = max(100, 2000 / design.rows_per_unit, min(in_smallest_group / design.shares.min(), 10**5))
        size = min(size, max(20, _MOST_SHARING_ROWS / design.rows_per_unit))
        return int(np.ceil(size / design.step)) * design.step

    def _with_method(self, model: Model) -> Model:
        """Return the model with a note on the planned analysis."""
        formula = self._fit["formula"]
        request = Request.of(parse_formula(formula, with_specials=True), self._fit)
        text = f"The planned analysis is {request.in_words}, {formula}"
        if request.variance != "pooled":
            text += f", with {request.variance} errors"
        if (cluster := self._fit.get("cluster")) is not None:
            text += f" clustered by {cluster}"
        if self._fit.get("estimator") == "ml":
            text += ", by maximum likelihood"
        return model.noting(Method(f"{text}."))

    def _targets(self, model: Model, has_statistic: bool = True) -> Targets:
        """Return the targets in this model. One that lacks the chosen statistic still says which tests there are."""
        options = self.options if has_statistic else replace(self.options, statistic="auto")
        return self._targets_in(model, list(model.vocabulary.headline), options)

    def _check_options(self) -> None:
        """Fit and test one whole study, so that a wrong option raises and is no "failed replication"."""
        rng = generator(0)
        with quietly():
            try:
                fit = self._fitted(self._draw(self._sample_size, rng=rng))
                self._estimated(fit)
                self._decided(fit, rng)
            except ConvergenceError:
                return

    @property
    def truth(self) -> Array:
        """The quantities in the expected fit. Only least squares has true values where the formula misfits."""
        if self.targets.rows is None:
            return np.zeros(0)
        has_misfit = self._misfit > 1e-8
        if has_misfit and not self._request.is_least_squares:
            raise DataError(
                "The formula cannot reproduce the expected values, so its estimates have no true values to be compared "
                "with. Give a hypothesis and no estimate, or a formula that has a mean for each condition."
            )
        return self.targets.rows.at(self.ideal._model.theta)[0]

    @property
    def allocation(self) -> str:
        if len(self.shares) <= _MOST_LISTED_SHARES:
            return super().allocation
        return "unequal" if np.ptp(self.shares) else "equal"

    def ideal_by_likelihood(self) -> Fit:
        raise DataError("The Satorra-Saris method is not available for a RegressionPopulation. Leave method out.")

    def ideal_near(self, n: int) -> tuple[Fit, int] | None:
        self._truth.design.sizes(n)
        with quietly(), suppress(DataError):
            return Fit(self._typical(n)[0].model), n
        return None

    def guide(self) -> Callable[[int, np.random.Generator, int], Array]:
        return lambda n, rng, size: self._collected(self._approximated(n, rng, size, is_typical=True), size)

    def _study(self, n: int, rng: np.random.Generator, *, in_full: bool = False) -> _Study:
        """Draw the rows of a study of `n` units; of a large one only a sample, unless `in_full`."""
        truth = self._truth
        drawn = n if in_full or truth.design.shared else min(n, self._sample_size)
        rows = truth.design.draw(drawn, rng)
        trials = truth.trials[rows.origin]
        stand_in = truth.distribution.draw(truth.predictor_of(rows), trials, 1, generator(0))
        table = truth.table(rows, [column[0] for column in stand_in])
        response = truth.distribution.response(stand_in, trials)
        return _Study(rows, PlannedRegression.of(truth.parsed, table, self._request, response), n / drawn)

    def _expected(self, study: _Study) -> ExpectedFit:
        """Return the fit that a study with these rows has in expectation."""
        truth = self._truth
        predictor = truth.predictor_of(study.rows)
        x, strata = study.regression.coordinates.x, study.regression.outcome.strata
        information = None if truth.random else truth.distribution.information(x, predictor, strata)
        covariances = [effect.cov for effect in truth.random]
        return study.regression.expected(predictor, truth.weights(study.rows), covariances, study.copies, information)

    def _typical(self, n: int) -> tuple[ExpectedFit, Targets]:
        """Return the expected fit of one study of this size, and the targets in it."""
        if n not in self._latest:
            with quietly():
                expected = self._expected(self._study(n, generator(0)))
                self._latest = {n: (expected, self._targets(expected.model, self._can_draw_statistic))}
        return self._latest[n]

    @property
    def _can_draw_statistic(self) -> bool:
        """Whether the chosen statistic needs only the estimates and their covariance, and no likelihood."""
        statistic = self.options.statistic
        return statistic not in LIKELIHOOD_STATISTICS and (
            statistic != "fbar" or self._request.family.name == "gaussian"
        )

    @property
    def _has_sufficient_totals(self) -> bool:
        """Whether each group's number of events holds all that a study has to say."""
        truth = self._truth
        is_binary = isinstance(truth.distribution, Events) and truth.trials.max() == 1
        return is_binary and not (truth.random or truth.design.is_random)

    def workload(self, n: int) -> Workload:
        if n not in self._workloads:
            self._truth.design.sizes(n)  # a size that does not divide is the user's mistake, and no failed study
            self._workloads[n] = self._workload(n)
        return self._workloads[n]

    def _workload(self, n: int) -> Workload:
        """Choose between drawing estimates, refitting a batch of studies, and fitting them one by one."""
        is_random = self._truth.design.is_random
        n_rows = n * self._truth.design.rows_per_unit
        if not self._is_default:
            return ONE_BY_ONE
        of_estimates = Workload(200, 4000, shares_a_design=True) if is_random else Workload(2500, 10_000)
        is_accurate_enough = False
        try:
            expected, targets = self._typical(n)
            if targets.tested is not None:
                is_accurate_enough = is_accurate(expected, targets.tested, self._truth, self._request, n_rows)
        except OrderstatError as error:
            if not is_random:  # every study has these rows
                return of_estimates._replace(obstacle=str(error))
        if self._has_sufficient_totals:
            return Workload(min(10_000, 10**6 // len(self.shares) ** 2 + 1), 10_000, is_refitted=True)
        if self._method == "simulation" and self._can_draw_statistic:
            if is_accurate_enough:
                return of_estimates
            if n_rows > _MOST_REFITTED_ROWS:
                return of_estimates._replace(is_rough=True)
        if self._request.is_mixed or (self._request.is_least_squares and not self._can_draw_statistic):
            return ONE_BY_ONE
        batch = min(batch_size(8 * n_rows), 50 if is_random else 1000)
        draws = int(np.clip(1000 * (800 // n_rows), 1000, 4000))
        return Workload(batch, draws, is_refitted=True, shares_a_design=is_random)

    def _fitted(self, data: pd.DataFrame) -> Fit:
        return fit_regression(data=data, **self._fit)

    def _in_batches(self, n: int, rng: np.random.Generator, size: int) -> Iterator[tuple[Array, Array]]:
        if self.workload(n).is_refitted:
            return self._refitted(n, rng, size)
        return self._approximated(n, rng, size, is_typical=not self._truth.design.is_random)

    def _approximated(
        self, n: int, rng: np.random.Generator, size: int, *, is_typical: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the results of studies whose estimates are drawn from their normal approximation.

        Their standard errors are scaled by a chi-square on the degrees of freedom of the hypothesis.
        """
        try:
            if is_typical:
                expected, targets = self._typical(n)
            else:
                with quietly():
                    expected = self._expected(self._study(n, rng))
                    targets = self._targets(expected.model)
        except OrderstatError:
            return
        model, tested = expected.model, targets.tested
        assert tested is not None
        jacobian = tested.rows(model.estimates.theta)[1]
        df = model.estimates.degrees_of_freedom(jacobian[:, independent_rows(jacobian[0] @ model.root, 1e-7)])[0]
        theta = model.theta + rng.standard_normal((size, model.root.shape[1])) @ model.root.T
        scale = None if np.isinf(df) else Scale(np.sqrt(rng.chisquare(df, size) / df))
        with quietly():
            results = targets.results(replace(model.estimates, theta=theta, scale=scale).dense(), rng)
        yield np.arange(size), results

    def _refitted(self, n: int, rng: np.random.Generator, size: int) -> Iterator[tuple[Array, Array]]:
        """Yield the results of whole studies that have the same rows, fitted in a batch.

        Those without finite estimates are then fitted one by one.
        """
        truth = self._truth
        try:
            with quietly():
                study = self._study(n, rng, in_full=not self._has_sufficient_totals)
                model = self._expected(study).model
                targets = self._targets(model, has_statistic=False)
        except OrderstatError:
            return
        predictor = truth.predictor_of(study.rows)
        chosen: Array | slice = slice(None)
        trials = truth.trials[study.rows.origin]
        if self._has_sufficient_totals:
            groups, chosen = np.unique(study.rows.origin, return_index=True)
            trials = truth.design.sizes(n)[groups].astype(float)
        drawn = truth.distribution.draw(predictor[chosen], trials, size, rng)

        # Few events repeat themselves, and each outcome is fitted once.
        firsts, copy_of = np.unique(np.hstack(drawn), axis=0, return_index=True, return_inverse=True)[1:]
        drawn = [column[firsts] for column in drawn]
        results = np.full((len(firsts), targets.width), np.nan)
        response = truth.distribution.response(drawn, trials, study.regression.outcome.strata)
        with quietly():
            for positions, fitted in study.regression.fitted(response, predictor, chosen):
                results[positions] = targets.of(fitted, self.options.statistic).results(fitted.estimates, rng)
        for position in np.flatnonzero(np.isnan(results).any(axis=1)):
            table = self._table(n, study.rows, [column[position] for column in drawn])
            results[position] = self._of_whole_study(table, rng)
        yield np.arange(size), results[copy_of.ravel()]

    def _table(self, n: int, rows: Rows, outcome: list[Array]) -> pd.DataFrame:
        """Return one study's data set. Where only the groups' totals were drawn, they become rows of 1 and 0."""
        if not self._has_sufficient_totals:
            return self._truth.table(rows, outcome)
        rows = self._truth.design.draw(n, generator(0))
        _, starts, group = np.unique(rows.origin, return_index=True, return_inverse=True)
        return self._truth.table(rows, [np.arange(n) - starts[group] < outcome[0][group]])
