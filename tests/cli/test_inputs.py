"""What commands and plans make of a file: exclusions, imputations, and the file's safety."""

import io
import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner

import orderstat as ost
from orderstat.cli import main
from orderstat.cli.outputs import Outputs

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": rng.normal(size=40), "y": rng.normal(size=40), "age": np.arange(40) + 10})
ORIGINAL = TABLE.assign(x=TABLE["x"].mask(TABLE.index % 4 == 0), _mi_id=TABLE.index)
IMPUTED = [ORIGINAL.fillna({"x": pd.Series(rng.normal(size=40))}) for _ in range(3)]
TEST = "test data.csv 'x > 0' --formula 'y ~ x'"
PLAN = "format = 1\n[data]\nfile = 'data.csv'\n{}\n[model]\nformula = 'y ~ x'\n[[tests]]\nhypothesis = 'Std[x] > 0'\n{}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)


def run(command, **options):
    return CliRunner().invoke(main, shlex.split(command), catch_exceptions=False, **options)


def step(command):
    result = run(f"{command} --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["steps"][0]["statistic"]


def rubin(sets):
    fits = [smf.ols("y ~ x", each).fit() for each in sets]
    slopes = [fit.params["x"] for fit in fits]
    return np.mean(slopes) / np.sqrt(np.mean([fit.bse["x"] ** 2 for fit in fits]) + 4 / 3 * np.var(slopes, ddof=1))


def write_stacked(name, first, sets):
    parts = [ORIGINAL.assign(**{name: first}), *(imputed.assign(**{name: m}) for m, imputed in enumerate(sets, 1))]
    (table := pd.concat(parts)).to_csv("data.csv", index=False)
    return table


def test_exclusions_are_applied_and_counted_everywhere():
    flags = "--where 'AGE >= 18' --where 'AGE < 45'"
    assert step(f"{TEST} {flags}") == pytest.approx(smf.ols("y ~ x", TABLE[8:35]).fit().tvalues["x"])
    for command in (TEST, f"{TEST} --json", "anova data.csv 'y ~ x'", "compare data.csv 'x > 0' --formula 'y ~ x'"):
        assert "left out 13 of 40 rows" in " ".join(run(f"{command} {flags}").stdout.split())
    Path("plan.toml").write_text(PLAN.format("where = 'age >= 18'", ""))
    record = ost.run_plan("plan.toml").to_dict()
    assert record["data"]["where"] == {"condition": "age >= 18", "rows": 40, "kept": 32, "left_out": 8, "missing": 0}
    assert "left out 8 of 40 rows" in str(record["tests"][0]["model"]["assumptions"])


def test_a_plan_stacks_as_the_flag_does():
    plan = PLAN.format("stack = ['x', 'y']", "").replace("y ~ x", "value ~ group").replace("Std[x] > 0", "x < y")
    Path("plan.toml").write_text(plan)
    expected = (TABLE["y"].mean() - TABLE["x"].mean()) / np.sqrt((TABLE["x"].var() + TABLE["y"].var()) / 40)
    assert step("test data.csv 'x < y' --formula 'value ~ group' --stack x,y") == pytest.approx(expected)
    assert ost.run_plan("plan.toml").to_dict()["tests"][0]["steps"][0]["statistic"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("data", "rest"),
    [
        *((line, "") for line in ("where = 'age >'", "where = 'age + 1'", "stack = ['x']", "sheet = 'one'")),
        *((line, "") for line in ("header_row = 0", "skip_rows = [-1]", "encoding = 'no'", "delimiter = 'comma'")),
        ("imputation = 'm'", "errors = 'wild'"),
        ("imputation = 'm'", "[comparison]\nhypotheses = { up = 'x > 0' }\ncriterion = 'goric'"),
    ],
)
def test_check_refuses_what_the_run_would(data, rest):
    Path("plan.toml").write_text(PLAN.format(data, rest))
    assert run("run plan.toml --check").exit_code == 2


@pytest.mark.parametrize(("name", "first"), [("Imputation_", "Original data"), ("m", "Originaldaten"), (".imp", 0)])
def test_the_original_data_are_no_imputation(name, first):
    write_stacked(name, first, IMPUTED)
    assert step(f"{TEST} --imputation {name}") == pytest.approx(rubin(IMPUTED))


def test_imputations_do_not_pass_as_one_sample():
    write_stacked(".imp", 0, IMPUTED)
    for command in (TEST, "anova data.csv 'y ~ x'"):
        assert (result := run(command)).exit_code == 2 and "--imputation .imp" in result.stderr
    assert step(f"{TEST} --where '.imp == 2'") == pytest.approx(smf.ols("y ~ x", IMPUTED[1]).fit().tvalues["x"])
    with pytest.warns(ost.OrderstatWarning, match="pool"):
        ost.read_table("data.csv")
    write_stacked("imp", 0, IMPUTED)
    assert "--imputation imp" in run(TEST).stderr


def test_statas_mlong_gets_its_complete_cases_back():
    table = write_stacked("_mi_m", 0, [imputed[::4] for imputed in IMPUTED])
    command = f"{TEST} --imputation _mi_m"
    assert step(command) == pytest.approx(rubin(IMPUTED))
    assert step(f"{command} --where 'age >= 18'") == pytest.approx(rubin([imputed[8:] for imputed in IMPUTED]))
    table.drop(columns="_mi_id").to_csv("data.csv", index=False)
    assert step(command) == pytest.approx(rubin(IMPUTED))
    assert "flong" in run("test data.csv 'age > 0' --formula 'y ~ age' --imputation _mi_m").stderr


def test_rows_deleted_after_imputing_stay_deleted():
    write_stacked("m", 0, [imputed[1:] for imputed in IMPUTED])
    assert step(f"{TEST} --imputation m") == pytest.approx(rubin([imputed[1:] for imputed in IMPUTED]))


def test_no_output_replaces_what_came_through_a_pipe():
    before = Path("data.csv").read_bytes()
    command = TEST.replace("data.csv", "-") + " --force --report new.html --csv "
    assert "overwrite an input" in run(command + "data.csv", input=before).stderr
    assert Path("data.csv").read_bytes() == before and not Path("new.html").exists()
    Path("old.csv").write_text("a,b\n")
    assert run(command + "old.csv", input=before).exit_code == 0


def test_no_output_replaces_standard_input(monkeypatch):
    Path("link.csv").hardlink_to("data.csv")
    options = {
        "as_json": False,
        "details": False,
        "force": True,
        "output": None,
        "report": None,
        "csv": Path("link.csv"),
    }
    with Path("data.csv").open("rb") as file:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(file))
        with pytest.raises(ost.DataError, match="overwrite an input"):
            Outputs(options, Path("-"))


def test_no_output_replaces_the_covariance():
    Path("b.csv").write_text("name,estimate\na,1\nb,2\n")
    Path("v.csv").write_text(covariance := "a,b\n1,0\n0,1\n")
    plan = "format = 1\n[data]\nfile = 'b.csv'\n[model]\ncov = 'v.csv'\n[[tests]]\nhypothesis = 'a > 0'\n"
    Path("plan.toml").write_text(plan)
    commands = {"test b.csv 'a > 0' --cov v.csv": "", "test b.csv 'a > 0' --cov -": covariance, "run -": plan}
    for command, text in {**commands, "run plan.toml": ""}.items():
        assert "overwrite an input" in run(f"{command} --csv v.csv --force", input=text).stderr
    assert run("run -", input=plan).exit_code == 0
