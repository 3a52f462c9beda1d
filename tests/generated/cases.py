"""A case is one model on one simulated study. Each function here checks a promise that holds for all of them."""

import re
import warnings
import zlib
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property

import matplotlib.pyplot as plt
import numpy as np
import pytest

import orderstat as ost
from orderstat.models import family_of
from tests.abilities import takes_fbar
from tests.generated import oracle, reports
from tests.generated.changes import changes, doors
from tests.generated.hypotheses import hypotheses
from tests.generated.models import MODELS
from tests.generated.studies import draw
from tests.helpers import ROOT

VERBS = {
    "test": lambda fit, text: fit.test(text, rng=1),
    "restrict": lambda fit, text: fit.restrict(text),
    "bounds": lambda fit, text: fit.bounds(text, implied=True),
    "trend": lambda fit, text: fit.trend(text, margin=0.05 if "(" in text else 0),  # shapes get a margin
    "compare": lambda fit, text: fit.compare([text], rng=1),
    "compile": lambda fit, text: fit.compile(text),
    "estimate": lambda fit, text: fit.estimate(" - ".join(re.findall("`.*?`", text)[1::-1])),
}
TEST_OPTIONS = {
    "likelihood ratio": {"statistic": "lr"},
    "score": {"statistic": "score"},
    "profile": {"statistic": "profile"},
    "conditional": {"type_b": "conditional"},
    "every step": {"claim": "every"},
    "null simulation": {"method": "null-simulation", "draws": 9},
}


@cache
def stated_refusals():
    """The words of each message in the manual's table of what is refused."""
    section = (ROOT / "docs" / "limits.md").read_text("utf-8").partition("## What is refused")[2].partition("\n## ")[0]
    return re.findall(r"“(.*?)”", section)


@dataclass(eq=False)
class Case:
    model_name: str
    regime: str
    seed: int = 0
    is_whole: bool = False
    """Whether it tries every hypothesis, option, change and door. Otherwise it draws a few of each."""
    tally: Counter = field(default_factory=Counter)
    """How often each promise was checked, and how often something was refused."""

    def __post_init__(self):
        self.rng = np.random.default_rng([self.seed, zlib.crc32(f"{self.model_name} {self.regime}".encode())])
        self.model = MODELS[self.model_name]
        self.study = draw(self.model.kind, self.model.layout, self.regime, self.rng)
        self.hypotheses = hypotheses(self.study, self.model)

    def some(self, names, count=1):
        names = list(names)
        return names if self.is_whole else [names[index] for index in self.rng.permutation(len(names))[:count]]

    def answer(self, action, *arguments, **options):
        """What the action returns; or `None` if it is refused, in words that the manual states."""
        try:
            return action(*arguments, **options)
        except ost.OrderstatError as error:
            message = " ".join(str(error).split())
            is_stated = any(words in message for words in stated_refusals())
            has_edge = self.model.link == "log" and self.model.kind in ("binomial", "trials")
            assert is_stated or (has_edge and isinstance(error, ost.ConvergenceError)), f"Not stated: {message}"
            self.tally["refused"] += 1
            return None

    @contextmanager
    def checking(self, promise, what):
        try:
            yield
        except Exception as error:
            error.add_note(f"in {promise}: {what}")
            raise
        self.tally[promise] += 1

    @cached_property
    def fit(self):
        return self.answer(self.model.fit, self.study)

    def run(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", category=RuntimeWarning, module="orderstat")
            if self.fit is not None:
                for check in (
                    check_verbs,
                    check_options,
                    check_changes,
                    check_doors,
                    check_optimum,
                    check_planning,
                    check_abilities,
                ):
                    check(self)
        return self.tally


def is_separated(fit):
    """Then Wald's numbers are arbitrary, as the fit warns; only those of the likelihood mean something."""
    return any("separation" in caution for caution in fit.cautions)


def check_verbs(case):
    """Every verb answers or refuses, and every form of its answer says the same."""
    for kind in case.some(case.hypotheses):
        text = case.hypotheses[kind]
        for verb, action in VERBS.items():
            with case.checking("verbs", f"{verb}({text!r})"):
                result = case.answer(action, case.fit, text)
                if isinstance(result, ost.TestResult):
                    _check_test(case, kind, result)
                elif isinstance(result, ost.CompiledHypothesis):
                    assert result.jacobian(case.fit.params).shape == (len(result.clauses), len(case.fit.params))
                elif hasattr(result, "to_html") and hasattr(result, "details"):
                    _check_other_result(case, result)


def _check_test(case, kind, result):
    reports.check_saved_copy(result)
    reports.check_verdict(result)
    if isinstance(result, ost.ExtremeResult):
        reports.check_extreme(result)
    elif result.to_dict()["overview"] is not None:
        reports.check_table(result)
        reports.check_limits(result)
    reports.check_methods(result, case.model.options)
    case.answer(reports.check_figure, result)
    if kind in ("chain", "reversed", "shape") and not is_separated(case.fit):
        differences = case.fit.estimate(*oracle.step_texts(case.study.levels))
        reports.check_direction(result, differences, -1 if kind == "reversed" else 1)


def _check_other_result(case, result):
    reports.check_saved_copy(result)
    if hasattr(result, "apa"):
        assert not re.search(r"\b(nan|None)\b", result.apa())
    if case.is_whole or case.rng.random() < 0.25:  # a figure takes longer than all else
        axes = case.answer(result.plot)
        assert axes is None or axes.has_data()
        plt.close("all")


def check_options(case):
    """Each statistic and method of a test answers or refuses."""
    for name in case.some(TEST_OPTIONS):
        text = case.hypotheses[str(case.rng.choice(list(case.hypotheses)))]
        with case.checking("options", f"{name} of {text!r}"):
            if result := case.answer(case.fit.test, text, rng=1, **TEST_OPTIONS[name]):
                reports.check_verdict(result)


def _of_test(test):
    """From its JSON: the verdict, and the p-values of its parts and of its comparisons."""
    parts = [test[part]["pvalue"] for part in ("type_a", "type_b", "type_c", "classical") if test[part]]
    comparisons = sorted(row["pvalue"] for row in (test["comparisons"] or {"rows": []})["rows"])
    return [test["pvalue"], *parts, *comparisons]


def _numbers(case, study, kinds):
    """What the verbs find in a study, free of its units and labels; `None` for each that is refused."""
    fit = case.answer(case.model.fit, study)
    if fit is None:
        return None
    texts = hypotheses(study, case.model)
    found = {kind: case.answer(lambda: _of_test(fit.test(texts[kind], rng=1)._shown())) for kind in kinds}  # noqa: B023
    if case.is_whole and not is_separated(fit):
        chain = texts["chain"]
        found["bounds"] = case.answer(lambda: sorted(fit.bounds(chain).lower / study.unit))
        found["trend"] = case.answer(lambda: [fit.trend(chain).pvalue])
        found["compare"] = case.answer(lambda: list(fit.compare([chain, texts["equality"]], rng=1).table.weight))
    return found


def _assert_same(found, expected):
    """Adjusted p-values are integrated at random, to a standard error of 0.0002."""
    assert (found is None) == (expected is None), "only one of the two is refused"
    assert found is None or found == pytest.approx(expected, rel=5e-3, abs=1.5e-3)


def check_changes(case):
    kinds = [str(kind) for kind in case.rng.choice(list(case.hypotheses), 3 if case.is_whole else 1, replace=False)]
    numbers = cache(lambda study: _numbers(case, study, kinds))
    pairs = changes(case.study, case.model, case.rng)
    for name in case.some(pairs, 2):
        with case.checking("changes", f"{name}, for {kinds}"):
            before, after = map(numbers, pairs[name])
            assert (before is None) == (after is None), "only one of the two fits is refused"
            for key in before or ():
                _assert_same(after[key], before[key])


def check_doors(case):
    ways = doors(case.model)
    for name in ways if len(ways) > 2 else case.some(ways):
        text = case.hypotheses["chain" if name == "scan" else str(case.rng.choice(list(case.hypotheses)))]
        with case.checking("doors", f"{name}, for {text!r}"):
            expected = case.answer(lambda: case.fit.test(text, rng=1)._shown())  # noqa: B023
            found = case.answer(ways[name], case.model, case.study, text)
            _assert_same(found and _of_test(found), expected and _of_test(expected))
            assert found is None or found["verdict"] == expected["verdict"]


def check_optimum(case):
    """The restricted fit is the best of the unrestricted fits on the cone's faces, for a chain and for its reverse."""
    fit = case.fit
    model = case.model
    has_likelihood = fit._model.estimates.has_likelihood and "formula" in model.options
    if has_likelihood and not fit._model.estimates.likelihood.is_quasi:
        statistic = "lr"
        plain = model.with_options(variance="pooled") if model.through is None else model
        faces = case.answer(oracle.by_likelihood, plain, case.study)
    elif not is_separated(fit) and not fit._model.vocabulary.links:
        statistic = "distance"
        faces = case.answer(oracle.by_distance, fit, case.study.levels)
    else:
        return
    for kind, sign in {"chain": 1, "reversed": -1}.items() if faces else ():
        with case.checking("optima", f"{statistic} of the {kind}"):
            result = case.answer(fit.test, case.hypotheses[kind], statistic=statistic)
            if result is None:
                continue
            best = oracle.best_of(faces, sign)
            assert result.type_b.statistic == pytest.approx(best.loss - faces[0].loss, rel=1e-5, abs=1e-4)
            if statistic == "lr":
                assert result.type_a.statistic == pytest.approx(faces[-1].loss - best.loss, rel=1e-5, abs=1e-4)
            if not is_separated(fit) and result.restricted.method != "linearised minimum distance":
                steps = result.restricted.estimate(*oracle.step_texts(case.study.levels)).estimate
                assert list(steps) == pytest.approx(best.steps, rel=1e-3, abs=1e-4)


def check_planning(case):
    """A fit with a formula is a pilot, whose population gives studies that the same analysis takes."""
    if "formula" not in case.model.options or case.model.through or not (case.is_whole or case.rng.random() < 0.3):
        return
    with case.checking("planning", "from_fit"):
        if (population := case.answer(ost.RegressionPopulation.from_fit, case.fit)) is None:
            return
        design = population._truth.design
        n = design.step * max(round(300 / design.rows_per_unit), 30)
        result = case.answer(ost.power, population, case.hypotheses["shape"], n, draws=2, rng=1)
        if result is not None:
            assert case.regime != "mild" or result.table.failed.item() == 0
            assert not re.search(r"\b(nan|None)\b", result.apa() + str(population))


def check_abilities(case):
    """What a plan's check expects of the options is what the fit then declares."""
    if case.model.through is not None:
        return
    options = case.model.options_for(case.study)
    expected = family_of(options).check(options)
    model = case.fit._model
    with case.checking("abilities", str(expected)):
        is_complete_under_fiml = options.get("missing") == "fiml" and case.study.data.y.notna().all()
        assert expected.has_likelihood == model.estimates.has_likelihood or is_complete_under_fiml
        assert expected.has_df or case.fit.df is None
        if takes_fbar(options) == "yes":
            assert np.isfinite(model.estimates.df.nominal) or model.estimates.df.depends_on_rows
            if case.is_whole or "|" in options.get("formula", ""):
                # The manual states no such refusal, so one fails here.
                case.answer(case.fit.test, case.hypotheses["chain"], statistic="fbar", rng=1)
        sampler = model.simulation.sampler
        declared = set(sampler.plan.errors if sampler else ()) - {"function"}  # no plan can hold a function
        assert set(expected.errors) - {"permutation"} == declared - {"permutation"}
        assert "permutation" not in expected.errors or model.simulation.permutations is not None
