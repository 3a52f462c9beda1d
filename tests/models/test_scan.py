import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special, stats

import orderstat as ost
from orderstat.cli import main
from orderstat.distributions.multiplicity import corrected
from orderstat.errors import quietly
from orderstat.models.scanning.moderation import Prior
from tests.validation import scans

FORMULA = "~ C(dose) + batch"
RISES = "increasing(dose)"


def study(doses=4, each=6, outcomes=12, missing=0.0, seed=0):
    """Simulated. Every other outcome rises with the dose."""
    rng = np.random.default_rng(seed)
    dose = np.repeat(np.arange(doses), each)
    data = pd.DataFrame({"dose": dose, "batch": np.resize(["x", "y"], len(dose)), "age": rng.normal(size=len(dose))})
    y = rng.normal(size=(len(dose), outcomes)) + np.outer(dose, np.resize([1.2, 0], outcomes))
    y[rng.random(y.shape) < missing] = np.nan
    return data, pd.DataFrame(y).add_prefix("g")


@pytest.mark.parametrize(
    ("formula", "hypothesis", "doses"),
    [
        (FORMULA, RISES, 4),
        (FORMULA, "decreasing(dose)", 6),
        (FORMULA, "Fitted[dose=0] = Fitted[dose=1] < Fitted[dose=2] - 0.5", 3),
        (FORMULA, "Fitted[dose=0] = Fitted[dose=1] = Fitted[dose=2]", 3),
        (FORMULA, "(Fitted[dose=0], Fitted[dose=1]) < (Fitted[dose=2], Fitted[dose=3])", 4),
        ("~ C(dose) * age", RISES, 3),
        ("~ C(dose) + scale(age)", "Fitted[dose=1] > 0", 3),
    ],
)
def test_each_row_is_that_outcomes_own_test(formula, hypothesis, doses):
    data, y = study(doses, outcomes=6)
    y.iloc[[1, 7], 1:3] = np.nan
    y.iloc[3, 4] = np.nan
    table = ost.scan(formula, data, hypothesis, outcomes=y, correction="none").table
    for name in y:
        with quietly():
            fit = ost.fit_linear(f"y {formula}", data.assign(y=y[name]))
            single = fit.test(hypothesis)
        parts = [np.nan if part is None else part.pvalue for part in (single.type_b, single.type_c)]
        found = table.loc[name, ["nobs", "statistic", "pvalue", "type_b", "type_c"]].tolist()
        assert found == pytest.approx(
            [fit.nobs, single.statistic, single.pvalue, *parts], rel=1e-7, abs=1e-14, nan_ok=True
        )
        assert table.loc[name, "verdict"] == single.verdict


def test_two_groups_give_the_one_sided_t_test_with_scipys_corrections():
    data, y = study(2, outcomes=300, missing=0.03)
    expected = stats.ttest_ind(y[data.dose == 1], y[data.dose == 0], alternative="greater", nan_policy="omit").pvalue
    expected = np.where(expected > 0.5, 1, expected)
    for correction in ("bh", "by"):
        table = ost.scan("~ C(dose)", data, RISES, outcomes=y, correction=correction).table
        np.testing.assert_allclose(table["pvalue"], expected, rtol=1e-9)
        np.testing.assert_allclose(table["adjusted"], stats.false_discovery_control(expected, method=correction))


def test_an_untested_outcome_does_not_count_in_the_correction():
    assert corrected(np.array([0.01, np.nan, 0.04]), "holm") == pytest.approx([0.02, np.nan, 0.04], nan_ok=True)


def test_an_outcome_that_cannot_be_tested_gets_a_reason_and_stops_nothing():
    data, y = study(outcomes=7)
    clean = ost.scan(FORMULA, data, RISES, outcomes=y).table
    y["g1"] = 3.3
    y["g2"] = np.nan
    y.loc[0, "g3"] = -np.inf
    y.loc[data.dose == 2, "g4"] = np.nan
    y.loc[data.index % 6 > 0, "g5"] = np.nan
    y.loc[data.batch == "x", "g6"] = np.nan
    found = ost.scan(FORMULA, data, RISES, outcomes=y)
    reasons = ["", "constant", "no values", "infinite", "no values at a level", "too few", ""]
    assert [
        reason[: len(start)] or reason for reason, start in zip(found.table["reason"], reasons, strict=True)
    ] == reasons
    assert found.table["verdict"].eq("untested").tolist() == found.table["pvalue"].isna().tolist()
    assert found.table.loc["g0", "pvalue"] == pytest.approx(clean.loc["g0", "pvalue"])
    one_batch = ost.fit_linear("y ~ C(dose)", data.assign(y=y["g6"])[data.batch == "y"]).test(RISES)
    assert found.table.loc["g6", "pvalue"] == pytest.approx(one_batch.pvalue)
    both_ways = ost.scan(FORMULA, data, {"up": RISES, "down": "decreasing(dose)"}, outcomes=y)
    assert "Untested outcomes: " in repr(found)
    assert list(both_ways.to_dict()["untested"].values()) == [1] * 5
    with pytest.raises(ost.DataError, match="'g1' was not tested: constant"):
        found.result("g1")


def test_outcomes_may_be_columns_a_frame_in_any_order_or_an_array(monkeypatch):
    data, y = study(missing=0.02)
    expected = ost.scan(FORMULA, data, RISES, outcomes=y).table
    monkeypatch.setattr("orderstat.models.scanning.fitting.batch_size", lambda _: 5)
    for table, outcomes in [
        (data.join(y), list(y)),
        (data, y.sample(frac=1, random_state=1)),
        (data, y.astype("Float64")),
        (data, np.ma.masked_equal(y.fillna(-99).to_numpy(), -99)),
    ]:
        found = ost.scan(FORMULA, table, RISES, outcomes=outcomes).table
        pd.testing.assert_frame_equal(found.set_axis(expected.index), expected)


def test_workers_change_nothing(monkeypatch):
    from joblib import parallel_config

    data, y = study(6, outcomes=30, missing=0.02)
    expected = ost.scan(FORMULA, data, RISES, outcomes=y, variance="moderated").table
    monkeypatch.setattr("orderstat.models.scanning.fitting.batch_size", lambda _: 7)
    with parallel_config("threading"):
        found = ost.scan(FORMULA, data, RISES, outcomes=y, variance="moderated", n_jobs=2).table
    pd.testing.assert_frame_equal(found, expected)


DATA, Y = study()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcomes": Y.T}, "transposed"),
        ({"outcomes": Y.to_numpy().T}, "transposed"),
        ({"outcomes": Y.to_numpy()[1:]}, "23 rows, but the data have 24"),
        ({"outcomes": Y.set_axis(Y.index + 1)}, "matched by index, but outcomes has no row 0"),
        ({"outcomes": Y.assign(note="fine")}, "'note' must hold numbers"),
        ({"outcomes": ["age", "age"]}, "more than once"),
        ({"outcomes": ["aeg"]}, "no column 'aeg'"),
        ({"outcomes": ["dose"]}, "both in the formula and among the outcomes"),
        ({"outcomes": []}, "empty"),
        ({"formula": "y ~ C(dose)"}, "no left side"),
        ({"variance": "moderated"}, "needs 20"),
        ({"hypothesis": "Fitted[dose=1] * Fitted[dose=2] > 1"}, "not linear"),
        ({"hypothesis": "0 < Fitted[dose=1] < 1"}, "range"),
        ({"hypothesis": [RISES]}, "by name"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ost.OrderstatError, match=message):
        ost.scan(**{"formula": FORMULA, "data": DATA, "hypothesis": RISES, "outcomes": Y, **changes})


def test_named_hypotheses_share_one_correction():
    found = ost.scan(FORMULA, DATA, {"up": RISES, "down": "decreasing(dose)"}, outcomes=Y)
    assert found.table.index[:3].tolist() == [("g0", "up"), ("g0", "down"), ("g1", "up")]
    np.testing.assert_allclose(found.table["adjusted"], stats.false_discovery_control(found.table["pvalue"]))
    assert found.result("g2", "up").pvalue == pytest.approx(found.table.loc[("g2", "up"), "pvalue"])
    with pytest.raises(ost.DataError, match="Name one"):
        found.result("g2")


def test_the_prior_of_simulated_variances_is_recovered():
    rng = np.random.default_rng(0)
    df = rng.integers(3, 9, 200_000)
    prior = Prior.fitted(2 * 6 / rng.chisquare(6, len(df)) * rng.chisquare(df) / df, df)
    assert (prior.variance, prior.df) == pytest.approx((2, 6), rel=0.02)


def test_the_moderated_test_of_two_groups_is_smyths_t():
    data, y = study(2, 3, outcomes=100)
    y *= np.random.default_rng(1).lognormal(0, 0.4, 100)
    found = ost.scan("~ C(dose)", data, RISES, outcomes=y, variance="moderated")
    prior = found.to_dict()["prior"]
    groups = y.groupby(data.dose)
    variance = (prior["df"] * prior["variance"] + 4 * groups.var().mean()) / (prior["df"] + 4)
    t = groups.mean().diff().iloc[1] / np.sqrt(variance * 2 / 3)
    np.testing.assert_allclose(found.table["type_c"], special.stdtr(prior["df"] + 4, -t))
    assert found.result("g4").pvalue == pytest.approx(found.table.loc["g4", "pvalue"])


def test_discoveries_with_unequal_spread_get_a_warning():
    data, y = study(outcomes=100)
    assert not ost.scan(FORMULA, data, RISES, outcomes=y).cautions
    with pytest.warns(ost.OrderstatWarning, match="spread differs between the groups") as caught:
        found = ost.scan(FORMULA, data, RISES, outcomes=np.exp(y))
    assert found.cautions == (str(caught[0].message),)


def test_the_result_is_shown_saved_and_drawn(tmp_path):
    found = ost.scan(FORMULA, DATA, RISES, outcomes=Y.rename(columns={"g0": "<b>"}))
    assert "6 of 12 outcomes" in repr(found)
    assert "&lt;b&gt;" in found.to_html()
    (tmp_path / "scan.json").write_text(json.dumps(found.to_dict(), allow_nan=False))
    assert ost.load_result(tmp_path / "scan.json").to_html() == found.to_html()
    heights = [bar.get_height() for bar in found.plot().patches]
    assert (sum(heights[:20]), sum(heights[20:])) == ((found.table["pvalue"] < 1).sum(), 6)


def test_the_command_and_a_plan_give_the_same_table(tmp_path):
    DATA.join(Y).to_csv(tmp_path / "genes.csv", index=False)
    expected = ost.scan(FORMULA, DATA, RISES, outcomes=Y, correction="holm").table
    flags = ["--formula", FORMULA, "--outcomes", "g*", "--correction", "holm", "--csv", str(tmp_path / "out.csv")]
    ran = CliRunner().invoke(main, ["scan", str(tmp_path / "genes.csv"), RISES, *flags])
    assert ran.exit_code == 0, ran.output
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["adjusted"], expected["adjusted"])

    plan = f"""format = 1
[data]
file = "genes.csv"
[scan]
formula = "{FORMULA}"
hypothesis = "{RISES}"
outcomes = ["g*"]
correction = "holm"
"""
    for rest in ("", f'[model]\nformula = "g0 {FORMULA}"\n[[tests]]\nhypothesis = "{RISES}"'):
        (tmp_path / "plan.toml").write_text(plan + rest)
        result = ost.run_plan(tmp_path / "plan.toml")
        np.testing.assert_allclose([row["adjusted"] for row in result.to_dict()["scan"]["table"]], expected["adjusted"])
        assert "6 of 12" in repr(result)
        assert "6 of 12" in result.details()
    (tmp_path / "plan.toml").write_text(plan.replace(RISES, "increasing(does)"))
    assert "In [scan]" in CliRunner().invoke(main, ["run", str(tmp_path / "plan.toml"), "--check"]).output


def test_a_rise_and_then_a_fall_is_not_reported_as_a_plain_discovery():
    found = ost.scan(FORMULA, DATA, RISES, outcomes=Y.add(np.repeat([0, 10, 20, 5], 6), axis=0))
    assert "in 12 of those another step contradicts" in " ".join(repr(found).split())


def test_almost_constant_outcomes_get_a_warning_under_moderation():
    data, y = study(outcomes=200)
    y["floor"] = 5 + 1e-7 * y["g1"]
    with pytest.warns(ost.OrderstatWarning, match="1 outcome.*weakens the moderation"):
        ost.scan(FORMULA, data, RISES, outcomes=y, variance="moderated")


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ("the same, 15% of values missing", "skewed|outliers"),
        ("the same, complete, in groups of 12, 6 and 3", "skewed"),
        ("the top dose has twice the spread", "spread differs between the groups"),
    ],
)
def test_evidence_against_the_errors_is_pooled_over_the_outcomes(design, words):
    options = scans.DESIGNS[design]
    y, _ = scans.simulated(np.random.default_rng(0), **options)
    with pytest.warns(ost.OrderstatWarning, match=words):
        ost.scan("~ C(dose)", {"dose": options.get("dose", scans.DOSE)}, "increasing(dose)", outcomes=y)


@pytest.mark.parametrize("options", [{"missing": 0.15}, {"correlation": 0.6, "block": 2000}, {"prior_df": 1.5}])
def test_normal_outcomes_of_equal_spread_get_no_warning_however_many_they_are(options):
    for seed in range(5):
        y, _ = scans.simulated(np.random.default_rng(seed), **options)
        assert ost.scan("~ C(dose)", {"dose": scans.DOSE}, "increasing(dose)", outcomes=y).cautions == ()


def test_a_fault_that_only_the_discoveries_have_is_found_despite_missing_values():
    rng = np.random.default_rng(0)
    dose = np.repeat(np.arange(4), 8)
    y = rng.normal(size=(32, 2000))
    y[:, :40] = np.exp(y[:, :40] / 2 + dose[:, None])
    y[rng.random(y.shape) < 0.1] = np.nan
    with pytest.warns(ost.OrderstatWarning, match="strongest outcomes the residuals are unequally spread"):
        ost.scan("~ C(dose)", {"dose": dose}, "increasing(dose)", outcomes=y)
