"""The power of a hypothesis's tests, as a function of the sample size."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, Self

import numpy as np
from scipy import special

from .._arrays import Array
from .._batches import generator, simulate
from .._options import choice, listing, whole_number
from ..errors import Caution, DataError
from ..language.compiling import HypothesisLike
from .allocation import MOST_ROWS
from .analysis import Analysis, Run, Workload
from .populations import AnyPopulation, analysis_of, study_in_words
from .regression.population import RegressionPopulation
from .results import Power, rate_columns, table_row

METHODS = ("simulation", "refit", "satorra-saris")
_GUIDING_DRAWS = 2000
"""The draws of a rough power. Its error, of about one point at most, only moves the start of the search."""
_ROUNDING = 1e-6
"""The size up to which a statistic at the population itself is taken for rounding error, and so for 0."""
_MOST_SLOW_DRAWS = 4000
"""The most draws that a row gets by default if its studies are refitted from their rows. One with more is refitted from
the groups' totals, which is quick."""


class PowerCurve:
    """The power of a hypothesis's tests at any sample size, by simulation or the Satorra-Saris method."""

    def __init__(self, population: AnyPopulation, hypothesis: HypothesisLike, run: Run) -> None:
        choice("method", run.method, METHODS)
        if hypothesis is None or "estimate" in run.options:
            raise DataError(
                "Power needs a hypothesis, and takes no estimate option. For estimates, use simulate_study."
            )
        options = {**run.options, "hypothesis": hypothesis, "alpha": run.alpha}
        if run.test == "trend":
            options["test"] = "trend"
        self._analysis = analysis = analysis_of(population, options, run.method)
        self.tests = [part for part in analysis.targets.parts if part != "type_b"]
        if run.options.get("claim") == "every":
            self.tests = ["type_c"]
        choice("test", run.test, (None, *dict.fromkeys([*self.tests, "trend"])))
        self.test = run.test or self.tests[0]
        self._run = run
        self._study = study_in_words(population, analysis, hypothesis) | _margin_of_trend(analysis)
        self._method_varies = isinstance(population, RegressionPopulation)
        self.guide = None if analysis.guide() is None else cache(self._roughly)
        self.most_observations = analysis.most_observations

        self._is_simulated = run.method != "satorra-saris"
        if self._is_simulated:
            self._draws = None if run.draws is None else whole_number("draws", run.draws, most=10**8)
            self._at_population = analysis.ideal.test(hypothesis, statistic="distance", rng=0, draws=1000)
        else:
            self._prepare_satorra_saris(hypothesis)

    def _prepare_satorra_saris(self, hypothesis: HypothesisLike) -> None:
        """Refuse what the Satorra-Saris method cannot do, and take the likelihood ratio at the population itself."""
        run = self._run
        if self.tests != ["classical"] or run.draws is not None or run.options.get("statistic", "lr") != "lr":
            raise DataError(
                "The Satorra-Saris method gives the likelihood-ratio test's power for equalities alone, and "
                "uses no draws. Use method='simulation'."
            )
        ideal = self._analysis.ideal_by_likelihood()
        self._at_population = ideal.test(hypothesis, statistic="lr", rng=0, draws=1000)
        self._size = ideal.nobs or 1
        self.most_observations = MOST_ROWS

    def grows(self, test: str) -> bool:
        """Return whether the test's power grows with the size, because its null hypothesis is false."""
        if test != "trend":
            return bool(getattr(self._at_population, test).statistic > _ROUNDING)
        model, contrasts = self._analysis.ideal._model, self._analysis.targets.tested
        assert contrasts is not None
        margins, jacobian = contrasts.written(model.estimates.theta)
        return bool((margins > _ROUNDING * model.estimates.standard_errors(jacobian)).any())

    def is_quick(self, n: int) -> bool:
        """Return whether a row for this size is worth its time in a table that nobody asked for."""
        workload = self._analysis.workload(n)
        return self.guide is None or not workload.is_refitted or workload.draws > _MOST_SLOW_DRAWS

    def at(self, n: int) -> dict[str, Any]:
        """Return the table's row for this sample size, with each test's power and its Monte Carlo error."""
        if not self._is_simulated:
            # Satorra and Saris (1985): the statistic at the population's own moments is the noncentrality.
            noncentrality = self._at_population.statistic * n / self._size
            df = self._at_population._reference.rank
            chance = 1 - special.chndtr(special.chdtri(df, self._run.alpha), df, noncentrality)
            columns = {"classical": float(chance), "classical_error": 0.0, "noncentrality": noncentrality}
            return table_row(self._analysis.allocation, n, columns, failed=0)
        run = self._run
        workload = self._analysis.workload(n)
        draws = self._draws or workload.draws
        replicate = partial(self._analysis.replicate, n)
        sizes, rejections, failed = [], [], 0
        for results in simulate(
            replicate,
            draws,
            workload.batch_among(draws),
            run.seed,
            n_jobs=run.n_jobs,
            progress=run.progress,
            label="power",
        ):
            sizes.append(len(results))
            rejections.append(np.nansum(results, axis=0))
            failed += int(np.isnan(results[:, 0]).sum())
        rates = self._rates(np.array(rejections), np.array(sizes), workload)
        if self._method_varies:
            rates |= {"method": "refit" if workload.is_refitted else "simulation", "draws": draws}
        return table_row(self._analysis.allocation, n, rates, failed)

    def _rates(self, rejections: Array, sizes: Array, workload: Workload) -> dict[str, Any]:
        """Return each test's power and its Monte Carlo error, from the `(batches, tests)` counts of rejections."""
        draws = int(sizes.sum())
        columns: dict[str, Any] = {}
        for part, counts in zip(self._analysis.targets.parts, rejections.T, strict=True):
            if part not in self.tests:
                continue
            rate = counts.sum() / draws
            columns |= rate_columns(part, rate, draws)
            if workload.shares_a_design and len(sizes) > 1:  # only the batches are independent
                between_batches = np.sqrt(len(sizes)) * np.std(counts - rate * sizes, ddof=1) / draws
                columns[f"{part}_error"] = max(columns[f"{part}_error"], float(between_batches))
        return columns

    def _roughly(self, n: int) -> dict[str, Any]:
        """Return each test's power at this size, by the analysis's quick and rough guide."""
        guide = self._analysis.guide()
        assert guide is not None
        rates = np.nansum(guide(n, generator(self._run.seed), _GUIDING_DRAWS), axis=0) / _GUIDING_DRAWS
        return dict(zip(self._analysis.targets.parts, rates, strict=True))

    def out_of_reach(self, largest: int, target: float) -> DataError:
        """Return the error that says that even the `largest` size misses the target."""
        start = f"Even {largest:,} {self._study.get('counted', 'observations')} do not give a power of {target:g}."
        if self.guide is None or not (others := self._study.get("shared")):
            return DataError(f"{start} The effects are too small.")
        return DataError(
            f"{start} It is then about {self.guide(largest)[self.test]:.2f}, since they all share the same {others}. "
            "Plan more of those, or check the effects."
        )

    def result(self, rows: list[dict[str, Any]], curves: Sequence[Self] = ()) -> Power:
        """Return the result that has these rows. `curves` has each row's curve, if the allocations differ."""
        analyses = [curve._analysis for curve in curves or [self] * len(rows)]
        workloads = [analysis.workload(row["n"]) for analysis, row in zip(analyses, rows, strict=True)]
        run = self._run
        method, draws, seed = run.method, None, None
        notes = ["Large-sample power of the likelihood-ratio test, by the Satorra-Saris method."]
        if self._is_simulated:
            counts = [self._draws or workload.draws for workload in workloads]
            draws, seed = min(counts), run.seed
            studies = f"{draws:,}" if draws == max(counts) else f"{draws:,} to {max(counts):,}"
            notes = [f"Each row rests on {studies} simulated studies (seed {seed}); ± is the Monte Carlo error."]
            if self._method_varies and all(workload.is_refitted for workload in workloads):
                method = "refit"
        if "type_a" in self.tests and "type_c" in self.tests:
            notes.append("Type A is the power to support the hypothesis; type C, to establish every step of it.")
        cautions = self._cautions(rows, workloads)
        notes += [*cautions, *self._analysis.notes]
        return Power(
            hypothesis=self._at_population.hypothesis,
            alpha=run.alpha,
            method=method,
            draws=draws,
            seed=seed,
            notes=tuple(notes),
            cautions=tuple(cautions),
            _rows=tuple(rows),
            _study=self._study,
            _test=self.test,
        )

    def _cautions(self, rows: list[dict[str, Any]], workloads: Sequence[Workload]) -> list[Caution]:
        """Return the cautions about the hypothesis, the population, and any rough or failed rows."""
        result = self._at_population
        cautions = [Caution("read as", note) for note in result._findings.hypothesis.notes]
        cautions += self._analysis.cautions
        violated = [step.clause for step in result.steps if step.statistic < -_ROUNDING]
        if violated and self.tests[0] != "classical":
            cautions.append(Caution("false hypothesis", f"The population violates {listing(violated)}."))
        elif not self.grows(self.test) and self.test != "classical":
            text = "The population does not satisfy the hypothesis, so this is the rate of false claims."
            cautions.append(Caution("false hypothesis", text))
        if any(workload.is_rough for workload in workloads):
            text = (
                "So large a study is slow to refit, and its estimates were drawn from their normal approximation, "
                "which can be off by some points here. To check it, use method='refit' with a few hundred draws."
            )
            cautions.append(Caution("rough power", text))
        if any(row["failed"] for row in rows):
            cautions.append(Caution("failed studies", "A study that could not be analysed counts as not rejecting."))
        for row, workload in zip(rows, workloads, strict=True):
            if obstacle := workload.obstacle:
                cautions.append(Caution("failed studies", f"No study with n = {row['n']} can be analysed. {obstacle}"))
        return cautions


def _margin_of_trend(analysis: Analysis) -> dict[str, Any]:
    """Return a trend test's margin and any link on whose scale it lies, for the study's description."""
    if analysis.targets.trend is None:
        return {}
    margin: dict[str, Any] = {"margin": analysis.targets.trend.margin}
    if (link := analysis.ideal._model.vocabulary.link) not in (None, "identity"):
        margin["margin_scale"] = link
    return margin
