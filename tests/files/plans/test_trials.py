"""Plans with several models, labels, and a fixed sequence."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import orderstat as ost
from orderstat.cli import main

HEAD = """format = 1
correction = "{}"
data = {{ file = "trial.csv" }}
model = {{ treatment = "arm", levels = ["none", "low", "high"], adjust = ["C(site)"] }}
"""
LABELS = 'labels = { rises = "the gain", high = "the high dose" }\n'


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    dose = np.arange(150) % 3
    noise = np.repeat(rng.normal(size=50), 3) + 0.01 * rng.normal(size=150)  # so that the means are as written
    means = {"rises": [0, 1, 2], "levels_off": [0, 1, 1], "flat": [0, 0, 0], "turns": [0, 4, 2]}
    table = {name: np.array(values)[dose] + noise for name, values in means.items()}
    table |= {"arm": np.array(["none", "low", "high"])[dose], "site": np.arange(150) // 30}
    return pd.DataFrame(table).assign(cured=1 * (rng.random(150) < 0.2 + 0.2 * dose))


@pytest.fixture
def plan(data, tmp_path):
    data.to_csv(tmp_path / "trial.csv", index=False)

    def written(correction, *tests, labels=""):
        entries = [f'[[tests]]\nhypothesis = "{hypothesis}"\nmodel = {{ {model} }}\n' for model, hypothesis in tests]
        (tmp_path / "plan.toml").write_text(HEAD.format(correction) + labels + "".join(entries), "utf-8")
        return tmp_path / "plan.toml"

    return written


def of(outcome, hypothesis="none < low < high"):
    return f'outcome = "{outcome}"', hypothesis


def verdicts(saved):
    return [test["verdict"] for test in saved.to_dict()["tests"]]


def test_each_test_has_its_own_model_and_the_correction_covers_all(plan, data):
    binary = ('outcome = "cured", family = "binomial"', "high > none")
    saved = ost.run_plan(plan("holm", of("rises"), binary, ('formula = "flat ~ arm"', "high > none"), of("rises")))
    shared = {"treatment": "arm", "adjust": ["C(site)"]}
    expected = [
        ost.fit_effects(data, outcome="rises", **shared).test("none < low < high").pvalue,
        ost.fit_effects(data, outcome="cured", family="binomial", **shared).test("high > none").pvalue,
        ost.fit_linear("flat ~ arm", data).test("high > none").pvalue,
    ]
    content = saved.to_dict()
    assert [test["pvalue"] for test in content["tests"][:3]] == pytest.approx(expected, rel=1e-5)
    assert content["tests"][1]["adjusted"]["type_a"] == pytest.approx(2 * expected[1], rel=1e-5)
    assert len(content["further_fits"]) == 2
    assert "with Holm's correction" in saved.apa()
    assert str(saved).count("N = 150") == 4


@pytest.mark.parametrize(
    ("tests", "expected"),
    [
        ([of("rises"), of("flat"), of("rises")], ["established", "inconclusive", "inconclusive"]),
        ([of("turns"), of("rises")], ["contradicted", "inconclusive"]),
        ([of("flat"), of("turns")], ["inconclusive", "contradicted"]),
        ([of("levels_off"), of("rises"), of("rises", "high > none")], ["supported", "supported", "established"]),
        ([of("flat"), of("rises", "highest(arm)")], ["inconclusive", "inconclusive"]),
    ],
)
def test_a_sequence_stops_at_the_first_failure(plan, tests, expected):
    saved = ost.run_plan(plan("sequence", *tests))
    assert verdicts(saved) == expected
    for test in saved.to_dict()["tests"][1:]:
        if test["verdict"] in ("inconclusive", "supported") and test["comparisons"]:
            assert all(row["status"] != "shown" for row in test["comparisons"]["rows"])
    is_cut_short = expected[-1] == "inconclusive"
    assert ("did not test" in saved.apa()) == ("not tested" in str(saved)) == is_cut_short
    assert ("not tested" in saved.details()) == is_cut_short


def test_a_sequences_pvalues_are_the_running_maximum_and_a_reached_test_keeps_its_level(plan):
    order = [
        of("rises", "low > none + 0.65"),
        of("rises", "high > none"),
        of("flat", "low > none"),
        of("rises", "low > none"),
    ]
    tests = ost.run_plan(plan("sequence", *order)).to_dict()["tests"]
    raw = [test["pvalue"] for test in tests]
    assert 0.05 / 4 < raw[0] < 0.05
    assert [test["adjusted"]["type_a"] for test in tests] == pytest.approx(np.maximum.accumulate(raw))
    assert [test["sequence"]["stopped_at"] for test in tests] == [None, None, None, "H3"]
    assert tests[0]["verdict"] == "established"


def test_labels_reach_the_report_and_the_paragraphs_also_of_a_saved_copy(plan, tmp_path):
    saved = ost.run_plan(plan("sequence", of("rises"), of("rises", "high > none"), labels=LABELS))
    (tmp_path / "result.json").write_text(json.dumps(saved.to_dict()))
    assert ost.load_result(tmp_path / "result.json").apa() == saved.apa()
    for text in (str(saved), saved.details(), saved.to_html(), saved.apa()):
        assert "the high dose" in text
    assert saved.apa().count("We estimated the average effects of arm on the gain") == 1
    assert "the top dose" in saved.apa(labels={"high": "the top dose"})


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (('outcom = "rises"', "high > none"), "Did you mean 'outcome'"),
        (('family = "binomial"', "high > none"), "needs outcome and treatment"),
        (('outcome = "cured", family = "logit"', "high > none"), "family"),
        (("outcome = 3", "high > none"), "must be text"),
        (of("rises", "AE30 > 0"), "AE30"),
    ],
)
def test_check_finds_a_fault_in_a_tests_model(plan, test, message):
    result = CliRunner().invoke(main, ["run", str(plan("sequence", of("rises"), test)), "--check"])
    assert result.exit_code != 0
    assert "the test 'H2'" in result.output
    assert message in result.output


def test_a_label_that_applies_to_nothing_is_reported(plan):
    with pytest.warns(ost.OrderstatWarning, match="has words for 'H1', which no result mentions"):
        saved = ost.run_plan(plan("none", of("rises"), labels=LABELS.replace("rises", "H1")))
    assert saved.to_dict()["warning_kinds"] == ["unused option"]


def test_labels_reach_the_details_of_a_trend(plan):
    path = plan("none", labels=LABELS)
    trend = '[[trends]]\nhypothesis = "increasing(arm)"\n'
    path.write_text(path.read_text().replace("{ treatment", '{ outcome = "rises", treatment') + trend)
    assert "the gain" in ost.run_plan(path).details().partition("Williams' trend test of")[2].partition("each dose")[0]


def test_check_refuses_labels_that_are_no_words(plan):
    path = plan("none", of("rises"), labels=LABELS.replace('"the gain"', "3"))
    assert (
        "labels in the plan must be a table of text" in CliRunner().invoke(main, ["run", str(path), "--check"]).output
    )


def test_a_model_that_fails_on_the_data_names_its_test(plan):
    with pytest.raises(ost.DataError, match=r"the test 'H2'.*0 or 1"):
        ost.run_plan(plan("none", of("rises"), ('outcome = "flat", family = "binomial"', "high > none")))
