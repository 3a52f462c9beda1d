import hashlib
import json

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

import orderstat as ost
from orderstat.distributions.multiplicity import holm
from orderstat.files.plans.plan_format import parse_plan
from tests.helpers import MODEL, ROOT

PLAN = """format = 1
seed = 7
correction = "holm"
[data]
file = "data.csv"
[model]
outcome = "y"
treatment = "x"
levels = [0, 1, 2]
categorical = ["k"]
continuous = ["z"]
[[tests]]
name = "order"
hypothesis = "AE20 > AE10 > 0"
method = "null-simulation"
draws = 500
[[tests]]
hypothesis = "AE[1, k=m] > 0.2"
[comparison]
hypotheses = { up = "AE20 > AE10", down = "AE20 < AE10" }
safeguard = "none"
"""


@pytest.fixture
def plan(tmp_path, data):
    data.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "plan.toml").write_text(PLAN)
    return tmp_path / "plan.toml"


def test_a_plan_records_its_inputs_and_repeats(plan, data):
    record = ost.run_plan(plan).to_dict()
    direct = ost.fit_effects(data, **MODEL).test("AE20 > AE10 > 0", method="null-simulation", draws=500, rng=7)
    assert record == ost.run_plan(plan, n_jobs=2).to_dict()
    assert record["tests"][0]["pvalue"] == direct.pvalue
    assert record["plan"]["sha256"] == hashlib.sha256(plan.read_bytes()).hexdigest()
    assert record["data"]["sha256"] == hashlib.sha256(plan.with_name("data.csv").read_bytes()).hexdigest()
    assert (record["format"], record["seed"], record["versions"]["orderstat"]) == (1, 7, ost.__version__)


def test_holm_matches_statsmodels():
    pvalues = list(np.random.default_rng(0).uniform(0, 0.3, 9))
    assert holm(pvalues) == pytest.approx(multipletests(pvalues, method="holm")[1])


def test_the_correction_reaches_the_verdict(plan, data):
    raw = ost.fit_effects(data, **MODEL).test("AE10 > 0.3").pvalue
    tests = '[[tests]]\nhypothesis = "AE10 > 0.3"\n' * 2
    verdicts = []
    for correction in ("none", "holm"):
        plan.write_text(f"alpha = {1.5 * raw}\n" + PLAN[: PLAN.index("[[tests]]")].replace("holm", correction) + tests)
        verdicts.append(ost.run_plan(plan).to_dict()["tests"][0]["verdict"])
    assert verdicts == ["established", "inconclusive"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sede", "Did you mean 'seed'"),
        ("continuous", "continous", "Did you mean 'continuous'"),
        ("draws = 500", "alpha = 0.01", "at the top"),
        ("draws = 500", 'draws = "500"', "whole number"),
        ("format = 1", "format = 2", "Upgrade"),
        ("format = 1", "", "format is missing"),
        ('"holm"', '"bonferroni"', "'none', 'holm'"),
        ('"holm"', "holm", "not valid TOML"),
        ("null-simulation", "bootstrap", "test 'order'.*method"),
        ("AE20 > AE10 > 0", "AE20 >", "missing here"),
        ("AE20 > AE10 > 0", "AE30 > 0", "Unknown name 'AE30'"),
        ("AE20 > AE10 > 0", "0 > AE10 > 1", "contradicts"),
        ("k=m", "kk=m", "Did you mean 'k'"),
        ("AE[1,", "AE[one,", "not a level"),
        ('outcome = "y"', 'formula = "y ~ x"', "cannot go with a formula"),
        ('outcome = "y"', 'outcome = "y"\nvariance = "HC4"', "variance"),
        ('name = "order"', 'name = "H2"', "has this name"),
    ],
)
def test_faults_are_found_before_there_are_data(old, new, message):
    with pytest.raises(ost.OrderstatError, match=message):
        parse_plan(PLAN.replace(old, new).encode(), "plan.toml")


@pytest.mark.parametrize(
    "hypothesis",
    ["C(g)[T.2]:x > np.log(z)", "No College < College", "d := b - a; abs(d) < 1e3 # why", "`a b` > log(c)"],
)
def test_regression_names_pass_the_check(hypothesis):
    text = f"format = 1\n[data]\nfile = 'd.csv'\n[model]\nformula = 'y ~ g'\n[[tests]]\nhypothesis = '{hypothesis}'"
    assert parse_plan(text.encode("utf-16"), "plan.toml")["tests"][0]["hypothesis"] == hypothesis


def test_saved_results_show_again(plan, data, tmp_path):
    fit = ost.fit_effects(data, **MODEL)
    power = ost.power(ost.Population([0, 1]), "AE10 > 0", 20, draws=50)
    for result in (
        ost.run_plan(plan),
        fit,
        fit.test("AE10 > 0"),
        fit.restrict("AE10 < 0"),
        fit.compare("AE10 > 0"),
        power,
    ):
        (tmp_path / "saved.json").write_text(json.dumps(result.to_dict()))
        loaded = ost.load_result(tmp_path / "saved.json")
        assert (loaded.to_dict(), loaded.to_html()) == (result.to_dict(), result.to_html())
        assert repr(loaded).partition("More:")[0] == repr(result).partition("More:")[0]  # it has fewer methods


def test_files_of_format_1_still_open():
    folder = ROOT / "tests" / "files" / "format-1"
    assert len(parse_plan((folder / "plan.toml").read_bytes(), "plan.toml")["tests"]) == 2
    results = [ost.load_result(path) for path in folder.glob("*.json")]
    assert {result.to_dict()["kind"] for result in results} == {"plan", "anova", "sample_size"}


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/files/format-1/*/*.json")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_results_saved_by_each_release_open_whole(path):
    saved = ost.load_result(path)
    assert saved.to_dict() == json.loads(path.read_text("utf-8"))
    assert "</html>" in saved.to_html()


@pytest.mark.parametrize(
    "name", ["plan", "sample-size", "0.2.0/plan", "0.2.0/power", "0.2.0/synthesis", "0.2.0/trend", "0.3.0/scan"]
)
def test_a_result_that_is_too_old_for_its_paragraph_says_so(name):
    saved = ost.load_result(ROOT / "tests" / "files" / "format-1" / f"{name}.json")
    with pytest.raises(ost.DataError, match="saved by a release without such paragraphs"):
        saved.apa()


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_plan_saved_by_a_release_gives_its_saved_numbers(release):
    folder = ROOT / "tests" / "files" / "format-1" / release
    saved, rerun = ost.load_result(folder / "plan.json").to_dict(), ost.run_plan(folder / "plan.toml").to_dict()
    for section in ("tests", "trends"):
        assert [each["pvalue"] for each in rerun[section]] == pytest.approx([each["pvalue"] for each in saved[section]])


@pytest.mark.parametrize(
    ("content", "message"),
    [("{", "not a complete"), ('{"format": 1, "kind": "test"}', "not a complete"), ('{"format": 9}', "Upgrade")],
)
def test_other_files_are_not_results(tmp_path, content, message):
    (tmp_path / "saved.json").write_text(content)
    with pytest.raises(ost.DataError, match=message):
        ost.load_result(tmp_path / "saved.json")


def test_bounds_trends_and_the_new_test_options_reach_a_plan(plan, data, tmp_path):
    order = 'hypothesis = "AE20 > AE10 > 0"\n'
    extra = '[[tests]]\nhypothesis = "AE10 > 0"\ngiven = "AE20 = 0.3"\ntype_b = "conditional"\n'
    extra += f"[[bounds]]\n{order}implied = true\n[[trends]]\n{order}"
    plan.write_text(PLAN.replace("[comparison]", extra + "[comparison]"))
    result, fit = ost.run_plan(plan), ost.fit_effects(data, **MODEL)
    record = result.to_dict()
    assert record["tests"][2]["pvalue"] == pytest.approx(fit.test("AE10 > 0", given="AE20 = 0.3").pvalue)
    assert record["tests"][0]["comparisons"]["alpha"] == pytest.approx(0.05 / 3)
    assert [row["lower"] for row in record["bounds"][0]["table"]] == pytest.approx(
        fit.bounds("AE20 > AE10 > 0", implied=True).lower.tolist()
    )
    assert record["trends"][0]["pvalue"] == pytest.approx(fit.trend("AE20 > AE10 > 0").pvalue)
    html = result.to_html()
    assert html.index("<svg") < html.index("Williams") < html.index("<details>") < html.index("Type A:")


def test_a_result_saved_without_comparisons_claims_none():
    saved = ost.load_result(ROOT / "tests" / "files" / "format-1" / "plan.json")
    assert "was supported" not in " ".join(repr(saved).split())
    assert "Supported at the 5% level" in saved.to_html()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('[[trends]]\nhypothesis = "AE20 = AE10 > 0"', "one chain"),
        ('[[trends]]\nhypothesis = "AE20 > AE10 > 0"\ncontrol = "AE10"', "one end"),
        ('[[tests]]\nhypothesis = "AE20 > AE10 > 0"\ngiven = "AE10 = 0"', "already decides"),
    ],
)
def test_trends_and_givens_are_checked_without_data(entry, message):
    with pytest.raises(ost.HypothesisError, match=message):
        parse_plan(f"{PLAN}\n{entry}".encode(), "plan.toml")


@pytest.mark.parametrize(
    ("model", "hypothesis", "fit"),
    [
        (
            'outcome = ["y", "v"]\nbetween = ["g"]',
            "v[b] > y[b]",
            lambda d: ost.fit_repeated(d, outcome=["y", "v"], between=["g"]),
        ),
        ('columns = ["y", "z", "v"]', "r[y, z] > r[y, v]", lambda d: ost.fit_correlations(d, ["y", "z", "v"])),
        (
            'formula = "y ~ g + z"',
            "Std[z] > Std[g[T.b]]; Slope[z, g=c] > 0.1",
            lambda d: ost.fit_linear("y ~ g + z", d),
        ),
    ],
)
def test_a_plan_takes_every_family(plan, data, model, hypothesis, fit):
    data.to_csv(plan.parent / "own.csv", index=False)
    plan.write_text(f'format = 1\n[data]\nfile = "own.csv"\n[model]\n{model}\n[[tests]]\nhypothesis = "{hypothesis}"')
    assert ost.run_plan(plan).to_dict()["tests"][0]["pvalue"] == pytest.approx(fit(data).test(hypothesis).pvalue)


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (PLAN.replace("format = 1", 'format = "1"').encode(), "a whole number"),
        (("# доза контроль\n" + PLAN).encode("cp1251"), "UTF-8"),
    ],
)
def test_advice_on_a_plan_can_be_followed(plan, content, advice):
    plan.write_bytes(content)
    with pytest.raises(ost.OrderstatError, match=advice) as caught:
        ost.run_plan(plan)
    assert "--encoding" not in str(caught.value)
    assert "pgrade" not in str(caught.value)


def test_an_empty_title_gives_the_default(plan):
    plan.write_text('title = ""\n' + PLAN)
    result = ost.run_plan(plan)
    assert "AE20 > AE10 > 0" in str(result)
    assert result.to_dict()["title"] == "Confirmatory analysis"
