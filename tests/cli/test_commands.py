import csv
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import orderstat as ost
from orderstat import _storage
from orderstat.cli import main
from tests.helpers import LATENT, MODEL, latent_study

FLAGS = "--outcome y --treatment x --categorical k --continuous z"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, data):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)


def run(command):
    return CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)


def printed(command):
    result = run(f"{command} --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_the_demo_reaches_a_verdict():
    assert "simulated" in run("demo").stdout
    assert printed("demo")["verdict"] == "supported"


def test_flags_mirror_the_python_options(data):
    options = {"group_weights": {"f": 0.3, "m": 0.7}, "interactions": ["X:K"], "levels": [2, 0, 1], "variance": "HC3"}
    expected = ost.fit_effects(data, **MODEL, **options).test(
        "-1 < AE10 < 1", errors="wild", draws=30, rng=3, alpha=0.1
    )
    flags = "--group-weights f=0.3,m=0.7 --interactions X:K --levels 2,0,1 --variance HC3 "
    flags += "--errors wild --draws 30 --seed 3 --alpha 0.1"
    assert printed(f"test data.csv '-1 < AE10 < 1' {FLAGS} {flags}") == expected.to_dict()


def test_each_command_gives_its_functions_result(data):
    linear = ost.fit_linear("y ~ g + z", data)
    assert printed("test data.csv 'a < b' --formula 'y ~ g + z'") == linear.test("a < b").to_dict()
    assert printed(f"effects data.csv {FLAGS}") == ost.fit_effects(data, **MODEL).to_dict()
    compared = printed("compare data.csv 'a < b' 'a = b' --name up --name same --criterion bf --formula 'y ~ g + z'")
    assert compared == linear.compare({"up": "a < b", "same": "a = b"}, criterion="bf").to_dict()
    assert printed("anova data.csv 'y ~ g * k' --ss-type 2")["table"][0]["F"] == ost.anova("y ~ g * k", data, 2).F["g"]
    assert "mean[g=a, k=f]" in run("anova data.csv --formula 'y ~ g * k' --hypotheses").stdout
    population = ost.Population([0, 1], sd=2)
    assert (
        printed("power 'AE10 > 0' --means 0,1 --sd 2 --n 40,80 --seed 1")
        == ost.power(population, "AE10 > 0", [40, 80], rng=1).to_dict()
    )
    assert (
        printed("power 'AE10 > 0' --means 0,1 --sd 2 --seed 1")["n"] == ost.sample_size(population, "AE10 > 0", rng=1).n
    )


def test_a_measurement_model_can_be_declared():
    latent_study().to_csv("latent.csv", index=False)
    found = printed(
        "effects latent.csv --outcome y --treatment x --continuous z --measurement z=z1,z2,z3 --measurement y=y1,y2,y3"
    )
    assert found["fit_indices"] == pytest.approx(ost.fit_effects(latent_study(), **LATENT).fit_indices)


def test_letter_case_of_the_header_and_odd_unused_columns_do_not_matter(data):
    data.rename(columns=str.upper).assign(odd="1,234", region="NA").to_csv("other.csv", index=False)
    assert printed(f"effects other.csv {FLAGS}") == printed(f"effects data.csv {FLAGS}")


def test_warnings_go_to_standard_error():
    result = run("test data.csv 'AE10 > 0' --outcome y --treatment g --json")
    assert result.stderr.count("Warning: Positions of g") == 1
    assert json.loads(result.stdout)["format"] == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"test absent.csv 'AE10 > 0' {FLAGS}", "Cannot read absent.csv"),
        (f"test data.csv 'AE1O > 0' {FLAGS}", "Did you mean"),
        ("test data.csv 'AE10 > 0'", "--outcome"),
        ("test data.csv 'z > 0' --formula 'y ~ z' --treatment x", "cannot go with a formula"),
        (f"effects data.csv {FLAGS} --group-weights f=a", "numbers"),
        (f"effects data.csv {FLAGS} --sheet one", "does not apply"),
        (f"effects data.csv {FLAGS} --report data.csv --force", "overwrite an input"),
        (f"effects data.csv {FLAGS} --output nowhere/r.json", "folder that exists"),
        ("power 'AE10 > 0' --means 0,1 --n 20 --power 0.9", "leave out --n"),
        ("show data.csv", "not a complete orderstat result"),
        ("run data.csv", "not valid TOML"),
    ],
)
def test_bad_input_is_one_message_and_status_2(command, message):
    result = run(command)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_plan_is_checked_without_data_and_never_overwrites_its_inputs():
    plan = "format = 1\n[data]\nfile = 'later.csv'\n[model]\nformula = 'y ~ z'\n[[tests]]\nhypothesis = 'z > 0'\n"
    Path("plan.toml").write_text(plan)
    assert "is valid" in run("run plan.toml --check").stdout
    Path("data.csv").rename("later.csv")
    Path("link.json").symlink_to("later.csv")
    assert [run(f"run plan.toml --force --output {name}").exit_code for name in ("plan.toml", "link.json")] == [2, 2]
    assert run("run plan.toml --output result.json").stdout == run("show result.json").stdout


def test_only_orderstats_own_files_are_replaced_and_never_silently():
    Path("notes.html").write_text("mine")
    assert "--force" in run("demo --report notes.html").stderr
    assert Path("notes.html").read_text() == "mine"
    assert [run("demo --report r.html --output r.json").stderr.split()[::2] for _ in range(2)] == [
        ["Wrote"] * 2,
        ["Replaced"] * 2,
    ]


def test_an_interrupted_write_leaves_the_old_file(monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    Path("r.json").write_text("old")
    monkeypatch.setattr(_storage.os, "fsync", full)
    assert "No space left" in run("demo --output r.json --force").stderr
    assert (Path("r.json").read_text(), sorted(os.listdir())) == ("old", ["data.csv", "r.json"])


def test_exported_labels_are_not_formulas(data):
    data.rename(columns={"z": "=1+1"}).to_csv("odd.csv", index=False)
    run("test odd.csv '=1+1 > 0' --formula 'y ~ `=1+1`' --csv out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert rows[0]["hypothesis"] == "'=1+1 > 0"


def test_accented_arguments_work_under_an_ascii_locale(data):
    data.rename(columns={"y": "Größe"}).to_csv("accents.csv", index=False)
    environment = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [
        sys.executable,
        "-m",
        "orderstat",
        "test",
        "accents.csv",
        "AE10 ≥ 0",
        "--outcome",
        "Größe",
        "--treatment",
        "x",
        "--continuous",
        "z",
    ]
    assert b"Established" in subprocess.run(command, env=environment, capture_output=True, check=True).stdout


@pytest.mark.parametrize("target", ["missing/../data.csv", "hard.csv", "here/data.csv", "missing/../soft.csv"])
def test_no_spelling_of_a_path_overwrites_the_input(target):
    before = Path("data.csv").read_bytes()
    os.link("data.csv", "hard.csv")
    Path("soft.csv").symlink_to("data.csv")
    Path("here").symlink_to(".")
    assert "overwrite an input" in run(f"effects data.csv {FLAGS} --force --csv {target}").stderr
    assert Path("data.csv").read_bytes() == before


def test_a_sas_catalog_is_an_input_and_a_roundabout_path_needs_force():
    for name in ("study.sas7bdat", "study.sas7bcat", "notes.txt"):
        Path(name).write_text("kept")
    assert "overwrite an input" in run(f"effects study.sas7bdat {FLAGS} --force --csv study.sas7bcat").stderr
    assert "exists already" in run(f"effects data.csv {FLAGS} --csv missing/../notes.txt").stderr


def test_a_dot_reads_every_column_as_python_does(data):
    table = data[["y", "count", "g"]]
    table.to_csv("few.csv", index=False)
    assert printed("test few.csv 'count > 0' --formula 'Y ~ .'")["pvalue"] == pytest.approx(
        ost.fit_linear("y ~ .", table).test("count > 0").pvalue
    )


def test_bounds_trend_and_given_have_commands_and_flags(data):
    fit, order = ost.fit_effects(data, **MODEL), "AE20 > AE10 > 0"
    table = printed(f"bounds data.csv '{order}' {FLAGS} --implied --confidence 0.9 --csv b.csv --output b.json")[
        "table"
    ]
    assert [row["lower"] for row in table] == pytest.approx(fit.bounds(order, implied=True, level=0.9).lower.tolist())
    assert "at least" in run("show b.json").stdout
    assert printed(f"trend data.csv '{order}' {FLAGS} --against 0")["pvalue"] == pytest.approx(fit.trend(order).pvalue)
    found = printed(f"test data.csv 'AE10 < 0' {FLAGS} --given 'AE20 = 0.3' --type-b conditional")
    assert found["type_b"]["pvalue"] == pytest.approx(
        fit.test("AE10 < 0", given="AE20 = 0.3", type_b="conditional").type_b.pvalue
    )


def test_repeated_givens_all_count():
    found = printed("test data.csv 'z > 0' --formula 'y ~ g + z' --given 'a = b' --given 'b = c'")
    assert found["given"] == "a = b; b = c"


def test_every_design_starts_from_a_file(data):
    wide = ost.fit_repeated(data, outcome=["y", "v"], between=["g"]).test("v[b] - y[b] > v[a] - y[a]")
    data.assign(id=data.index).melt(["id", "g"], ["y", "v"]).to_csv("long.csv", index=False)
    for flags in ("data.csv --outcome y --outcome v", "long.csv --outcome value --subject id --within variable"):
        file, rest = flags.split(" ", 1)
        assert printed(f"test {file} '{wide.hypothesis}' {rest} --between g")["pvalue"] == pytest.approx(wide.pvalue)
    partial = ost.fit_correlations(data, ["y", "v"], by="k", controls=["z"]).test("r[y, v, f] > r[y, v, m]")
    found = printed(f"test data.csv '{partial.hypothesis}' --columns y --columns v --by k --controls z")
    assert found["pvalue"] == pytest.approx(partial.pvalue)
    Path("counts.csv").write_text("dose,cured,n\nlow,3,20\nhigh,9,21\n")
    counts = ost.from_counts({"low": 3, "high": 9}, {"low": 20, "high": 21}).test("high > low")
    assert printed("test counts.csv 'high > low' --events cured --trials n --by dose")["pvalue"] == counts.pvalue
    planned = ost.power(ost.RepeatedPopulation([[0, 0], [0, 1]], correlation=0.5), "t2[g2] > t2[g1]", 20, rng=1)
    found = printed("power 't2[g2] > t2[g1]' --means 0,0 --means 0,1 --correlation 0.5 --n 20 --seed 1")
    assert found["table"][0]["type_a"] == planned.type_a


def test_stacked_imputations_are_pooled_without_the_incomplete_original(data):
    sets = [data.assign(m=m, z=data.z + (data.index % 5 == m)) for m in (1, 2, 3)]
    pd.concat([data.assign(m=0, z=data.z.mask(data.index < 9)), *sets]).to_csv("stacked.csv", index=False)
    expected = ost.pool([ost.fit_effects(each, **MODEL) for each in sets]).test("AE20 > AE10")
    assert printed(f"test stacked.csv 'AE20 > AE10' {FLAGS} --imputation m")["pvalue"] == pytest.approx(expected.pvalue)


@pytest.mark.parametrize(
    ("estimates", "cov"),
    [
        ('"","x"\n"(Intercept)",1\n"f=~x2",3\n', '"","(Intercept)","f=~x2"\n"(Intercept)",1,0.5\n"f=~x2",0.5,2\n'),
        ("term,estimate,se\nf=~x2,3,1.4\n(Intercept),1,1\n", "(Intercept),f=~x2\n1,\n0.5,2\n"),
        ("(Intercept);f=~x2\n1;3\n", "name;f=~x2;(Intercept)\nf=~x2;2;0,5\n(Intercept);0,5;1\n"),
    ],
)
def test_estimates_and_their_covariance_come_from_files(estimates, cov):
    Path("est.csv").write_text(estimates)
    Path("cov.csv").write_text(cov)
    expected = ost.from_estimates({"a": 1, "b": 3}, [[1, 0.5], [0.5, 2]], df=12).test("b > a").pvalue
    assert printed("test est.csv 'f=~x2 > .Intercept.' --cov cov.csv --df 12")["pvalue"] == pytest.approx(expected)
    assert "overwrite an input" in run("test est.csv 'f=~x2 > 0' --cov cov.csv --csv cov.csv --force").stderr
    Path("plan.toml").write_text(
        'format = 1\n[data]\nfile = "est.csv"\n[model]\ncov = "cov.csv"\ndf = 12\nnobs = 15\n'
        '[[tests]]\nhypothesis = "f=~x2 > (Intercept)"\n'
        '[comparison]\nhypotheses = { h = "abs(f=~x2) > abs(.Intercept.)" }\ncriterion = "bf"\nfraction = 2'
    )
    found = printed("run plan.toml")
    assert found["tests"][0]["pvalue"] == pytest.approx(expected) and found["further_files"][0]["file"] == "cov.csv"


def test_comparisons_have_their_flags():
    assert (
        printed(f"compare data.csv 'AE10 > 0' {FLAGS} --criterion bf --fraction 2 --benchmark")["kind"] == "benchmark"
    )
    planned = ost.sample_size(ost.Population([0, 1]), "AE10 > 0", weight=0.9, rng=1)
    assert printed("power 'AE10 > 0' --means 0,1 --weight 0.9 --seed 1")["n"] == planned.n


def test_lavaans_export_of_a_repeated_label():
    Path("est.csv").write_text('"","x"\n"1",0.5\n"2",0.5\n"3",2\n')
    Path("cov.csv").write_text('"","a","a","f~~f"\n"a",0.04,0.04,0\n"a",0.04,0.04,0\n"f~~f",0,0,1\n')
    assert printed("test est.csv 'a > 0' --cov cov.csv")["type_c"]["statistic"] == pytest.approx(2.5)


def test_a_regression_is_planned_from_flags_or_from_a_file_of_conditions(tmp_path):
    expected = {"cue": ["a", "b"], "y": [0, 0.5]}
    population = ost.RegressionPopulation(
        "y ~ cue + z + (1 + cue | id) + (1 | item)",
        expected,
        sd=2,
        within=["cue"],
        units={"item": 8},
        random={"id": [[1, 0.1], [0.1, 0.5]], "item": 1},
        covariates={"z": {"slope": 0.1, "mean": 5, "sd": 2}},
    )
    wanted = ost.power(population, "a < b", 40, test="trend", margin=0.1, draws=3, rng=1).to_dict()
    flags = (
        f"power 'a < b' --formula '{population.formula}' --sd 2 --within cue --units item=8 "
        "--random 'id=1,0.1;0.1,0.5' --random item=1 --covariate z=0.1,5,2 --n 40 --test trend "
        "--margin 0.1 --draws 3 --seed 1"
    )
    (tmp_path / "cues.csv").write_text("cue;y\na;0\nb;0,5\n")
    assert printed(f"{flags} --expected cue=a,b --expected y=0,0.5") == wanted
    assert printed(f"{flags} --expected {tmp_path / 'cues.csv'}") == wanted
