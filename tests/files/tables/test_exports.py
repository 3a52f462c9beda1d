"""What survey tools, R and other statistics programs write. All data are simulated."""

import io
import json
import shutil
import subprocess
import warnings
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from click.testing import CliRunner

import orderstat as ost
from orderstat.cli import main
from orderstat.frames.columns import VALUE_LABELS, numbers

Y = [2.35, 1.125, 3.5, 4.25, 2.75, 5.125]
ARMS = ["a", "a", "a", "b", "b", "b"]
TABLE = {"arm": ARMS, "y": Y}
BODY = "".join(f"{arm},{y}\n" for arm, y in zip(ARMS, Y, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return ost.read_table(tmp_path / "data.csv", **options)

    return read


def effect(path, *flags, **options):
    arguments = ["test", str(path), "AE10 > 0", "--outcome", "y", "--treatment", "arm", "--json", *flags]
    result = CliRunner().invoke(main, arguments, **options)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["type_a"]


@pytest.fixture
def clean(tmp_path):
    (tmp_path / "clean.csv").write_text("arm,y\n" + BODY)
    return effect(tmp_path / "clean.csv")


def test_choices_of_a_multi_select_question_do_not_set_the_decimal_mark(tmp_path, clean):
    table = pd.DataFrame({**TABLE, "picked": ["1,2", "2,4", "3", "1,3", "2", "1,2"]})
    table.to_csv(tmp_path / "data.csv", index=False, float_format="%.3f")
    table.to_excel(tmp_path / "data.xlsx", index=False)
    assert effect(tmp_path / "data.csv") == effect(tmp_path / "data.xlsx") == clean


@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("last", ["", "NA"])
def test_a_header_without_the_row_names_shifts_nothing(read, separator, last):
    rows = [['"arm"', '"y"', '"note"'], *([f'"{i + 1}"', f'"{ARMS[i]}"', str(Y[i]), last] for i in range(6))]
    table = read("".join(separator.join(row) + "\n" for row in rows))
    assert table[["arm", "y"]].to_dict("list") == TABLE


QUESTIONS = '"Which arm,\nif any?","Your\nscore"\n'


def test_qualtrics_is_read_with_its_first_row(read):
    identifiers = '"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"\n'
    with pytest.warns(ost.OrderstatWarning, match="Qualtrics"):
        assert read("arm,y\n" + QUESTIONS + identifiers + BODY).to_dict("list") == TABLE


def test_surveymonkey_is_read_with_its_first_row(read):
    body = "".join(f"{index},7,{line}\n" for index, line in enumerate(BODY.splitlines()))
    with pytest.warns(ost.OrderstatWarning, match="SurveyMonkey"):
        table = read("Respondent ID,Collector ID,arm,y\n,,Response,Open-Ended Response\n" + body)
    assert table[["arm", "y"]].to_dict("list") == TABLE


@pytest.mark.parametrize("line", [2, 3, 4])
def test_any_line_of_a_record_leaves_it_out(read, line):
    assert read("arm,y\n" + QUESTIONS + BODY, header_row=1, skip_rows=[line]).to_dict("list") == TABLE


def test_summary_rows_are_named_wherever_they_stand(read):
    with pytest.warns(ost.OrderstatWarning, match=r"Line 8 \('Mean'\).*Line 9 \('SD'\)"):
        read("arm,y\n" + BODY + "Mean,3.2\nSD,1.4\n" + BODY)


def test_a_file_without_a_header_takes_names(read):
    text = "  1   2.350\n  1    -999\n  2  14.250\n"
    with pytest.raises(ost.DataError, match="--column-names"):
        read(text)
    table = read(text, column_names=["arm", "y"], na=["-999"])
    np.testing.assert_array_equal(table[["arm", "y"]], [[1, 2.35], [1, np.nan], [2, 14.25]])


def test_standard_input(clean):
    assert effect("-", input="arm,y\n" + BODY) == clean


@pytest.mark.parametrize(("write", "suffix"), [(pyreadstat.write_sav, "sav"), (pyreadstat.write_dta, "dta")])
def test_a_labelled_code_can_be_declared_missing(tmp_path, write, suffix):
    labels = {1: "low", 2: "mid", 3: "high", 9: "no answer"}
    table = pd.DataFrame({"arm": [*ARMS, "a"], "y": [1, 2, 1, 3, 2, 3, 9]})
    write(table, tmp_path / f"data.{suffix}", variable_value_labels={"y": labels})
    table[:6].to_csv(tmp_path / "clean.csv", index=False)
    assert effect(tmp_path / f"data.{suffix}", "--na", "9", "--missing", "drop") == effect(tmp_path / "clean.csv")


def test_labels_of_a_partly_labelled_column_name_its_levels(tmp_path, clean):
    table = pd.DataFrame({"arm": [2, 2, 2, 1, 1, 1], "y": Y})
    pyreadstat.write_sav(table, tmp_path / "data.sav", variable_value_labels={"arm": {2: "placebo"}})
    assert effect(tmp_path / "data.sav", "--control", "placebo")["pvalue"] == pytest.approx(clean["pvalue"])


def test_an_ordered_dictionary_keeps_its_order():
    arm = pa.DictionaryArray.from_arrays(pa.array([1, 1, 1, 0, 0, 0], pa.int8()), ["b", "a"], ordered=True)
    table = pa.table({"arm": arm, "y": Y})
    pq.write_table(table, buffer := io.BytesIO())
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype), pd.read_parquet(buffer)):
        fit = ost.fit_effects(data, outcome="y", treatment="arm")
        assert fit.estimate("AE10")["estimate"].item() == pytest.approx(np.mean(Y[:3]) - np.mean(Y[3:]))


def test_true_and_false_are_a_binomial_outcome(read):
    table = read("arm,y\n" + "a,TRUE\n" * 10 + "a,FALSE\n" * 30 + "b,TRUE\n" * 25 + "b,FALSE\n" * 15)
    fit = ost.fit_effects(table, outcome="y", treatment="arm", family="binomial")
    assert fit.estimate("AE10")["estimate"].item() == pytest.approx(25 / 40 - 10 / 40)


def test_a_stray_point_in_a_label_is_noticed():
    data = pd.DataFrame({"arm": ["east"] * 10 + ["west"] * 10 + ["west."], "y": np.arange(21.0) % 5})
    with pytest.warns(ost.OrderstatWarning) as caught:
        ost.fit_linear("y ~ arm", data)
    assert any("'west.'" in str(warning.message) and "'west'" in str(warning.message) for warning in caught)


def test_a_transport_file_that_is_cut_short_is_refused(tmp_path):
    table = pd.DataFrame({"x": np.arange(200.0), "y": 1.5, "z": 2.5})
    pyreadstat.write_xport(table, path := tmp_path / "data.xpt")
    assert ost.read_table(path).to_dict("list") == table.to_dict("list")
    whole = path.read_bytes()
    for lost in (7, 80, 1001):
        path.write_bytes(whole[:-lost])
        with pytest.raises(ost.DataError, match="cut short"):
            ost.read_table(path)


def test_an_open_document_sheet(tmp_path):
    def cell(value):
        number = f'"float" office:value="{value}"' if isinstance(value, float) else '"string"'
        return f"<table:table-cell office:value-type={number}><text:p>{value}</text:p></table:table-cell>"

    rows = [("arm", "y"), *zip(ARMS, Y, strict=True)]
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(
        f'xmlns:{prefix}="urn:oasis:names:tc:opendocument:xmlns:{prefix}:1.0"' for prefix in ("office", "table", "text")
    )
    with zipfile.ZipFile(tmp_path / "data.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="one">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    assert ost.read_table(tmp_path / "data.ods").to_dict("list") == TABLE


def test_an_r_file_without_a_table_says_so(tmp_path):
    rdata.write_rda(tmp_path / "data.rda", {"numbers": np.arange(3.0)})
    with pytest.raises(ost.DataError, match="no data frame"):
        ost.read_table(tmp_path / "data.rda")


WORKSPACE = """
d <- data.frame(y = c(1, 2, 3))
d$z <- scale(d$y)
d$f <- addNA(factor(c("b", NA, "a"), levels = c("b", "a")))
d$big <- structure(readBin(writeBin(c(7L, 0L, 0L, 1L, 0L, NA), raw()), "double", 3), class = "integer64")
d$coded <- structure(c(5, 99, -3), na_values = 99, na_range = c(-9, -1),
    class = c("haven_labelled_spss", "haven_labelled"))
helper <- function(x) x + 1
model <- lm(y ~ 1, d)
save(d, helper, model, file = "data.RData")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_a_workspace_with_unusual_columns_and_other_objects(tmp_path):
    (tmp_path / "save.R").write_text(WORKSPACE)
    subprocess.run(["Rscript", "save.R"], cwd=tmp_path, check=True)
    with pytest.warns(ost.OrderstatWarning, match="'<NA>' was kept as a label"):
        table = ost.read_table(tmp_path / "data.RData")
    expected = [[-1, 7, 5], [0, 2**32, np.nan], [1, np.nan, np.nan]]
    np.testing.assert_array_equal(table[["z", "big", "coded"]].astype(float), expected)
    assert list(table["f"].cat.categories[:2]) == ["b", "a"]
    assert list(table["f"][[0, 2]]) == ["b", "a"]


def test_choices_beside_decimal_points_stay_text(read):
    assert list(read('y,picked\n1.5,"1,10"\n2.5,"1,1"\n3.25,3\n')["picked"]) == ["1,10", "1,1", "3"]


def test_last_rows_without_a_label_may_be_summaries(read):
    with pytest.warns(ost.OrderstatWarning, match="Line 14 .*Line 15 .*summaries"):
        read("arm,y\n" + BODY * 2 + ",3.2\n,1.4\n")


def test_na_among_true_and_false_is_missing(read):
    assert list(read("y,b\n1,TRUE\n2,NA\n3,FALSE\n")["b"].isna()) == [False, True, False]


def test_spaces_with_decimal_commas(read):
    table = read("1 17,25 51,5\n2 3,5 4\n1 2,75 6,5\n", column_names=["g", "y", "x"])
    assert table.to_dict("list") == {"g": [1, 2, 1], "y": [17.25, 3.5, 2.75], "x": [51.5, 4, 6.5]}


def test_write_table_with_a_quote_in_text_and_empty_fields(read):
    table = read('"t" "gap" "y"\n"1" "a"  1.5\n"2" "say \\"hi\\", ok"  4\n"3" "b"  2.5\n')
    assert table[["t", "y"]].to_dict("list") == {"t": ["a", 'say "hi", ok', "b"], "y": [1.5, 4, 2.5]}


@pytest.mark.parametrize("body", ['"a"   1.5\n"b"  12.5\n"c"   2\n', " a 1.5\n b 12.5\n c 2\n"])
def test_aligned_columns_under_a_quoted_header(read, body):
    assert read('"g" "y"\n' + body, delimiter=" ").to_dict("list") == {"g": ["a", "b", "c"], "y": [1.5, 12.5, 2]}


def test_labelled_codes_that_get_one_slope_are_noticed(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.arange(30.0) % 3, "y": rng.normal(size=30)})
    table.attrs[VALUE_LABELS] = {"g": {"0": "none", "1": "pill", "2": "talk"}}  # as from a haven column
    with pytest.warns(ost.OrderstatWarning, match=r"one slope.*C\(g\)"):
        ost.fit_linear("y ~ g", table)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(ost.fit_linear("y ~ C(g)", table).params) == 3
        assert len(ost.fit_linear("y ~ as.numeric(g)", table).params) == 2
        del table.attrs[VALUE_LABELS]["g"]["1"]
        ost.fit_linear("y ~ g", table)


def test_a_sas_catalog_may_label_missing_values(tmp_path, monkeypatch):
    """Nothing but SAS writes these files, so pyreadstat's answers are stood in for."""
    table = pd.DataFrame({"arm": [5.0, 2.0, np.nan, 5.0]})
    meta = SimpleNamespace(variable_value_labels={}, variable_to_label={"arm": "armf"})
    catalog = SimpleNamespace(value_labels={"ARMF": {5.0: "drug", "A": "refused", 2.0: "placebo"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda path: (table, meta))
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda path: (None, catalog))
    for suffix in ("dat", "cat"):
        (tmp_path / f"data.sas7b{suffix}").touch()
    found = ost.read_table(tmp_path / "data.sas7bdat")
    assert list(found["arm"].cat.categories) == ["placebo", "drug"]
    np.testing.assert_array_equal(numbers(found, "arm"), [5, 2, np.nan, 5])


def test_a_plan_does_not_wait_for_standard_input(tmp_path):
    plan = 'format = 1\n[data]\nfile = "-"\n[model]\nformula = "y ~ x"\n[[tests]]\nhypothesis = "x > 0"\n'
    (tmp_path / "plan.toml").write_text(plan)
    with pytest.raises(ost.DataError, match="standard input"):
        ost.run_plan(tmp_path / "plan.toml")


def test_rows_between_stray_quotes_are_not_lost_silently(read):
    with pytest.raises(ost.DataError, match=r"Line 2 .* into line 4"):
        read('y,arm,note\n1,a,"so tall\n2,a,\n3,b,5" tall\n4,b,\n')
    with pytest.warns(ost.OrderstatWarning, match="Lines 2 to 4 .* one row"):
        read('y,arm,note\n1,a,"\n2,a,\n3,b,"\n4,b,\n')
    notes = read('y,arm,note\n1,a,"well,\nyes" \n2,a,"so" tall\n3,b,5" tall\n4,b,"end\n"\n')["note"]
    assert list(notes) == ["well,\nyes", "so tall", '5" tall', "end"]


@pytest.mark.parametrize("name", ["TRUE", "None"])
def test_a_command_reads_a_column_that_is_named_like_a_constant(tmp_path, name):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["y", "z", name])
    table.to_csv(tmp_path / "data.csv", index=False)
    formula = f"y ~ z + {name}"
    result = CliRunner().invoke(main, ["test", str(tmp_path / "data.csv"), "z > 0", "--formula", formula, "--json"])
    assert result.exit_code == 0, result.output
    expected = ost.fit_linear(formula, table).test("z > 0").steps[0].statistic
    assert json.loads(result.stdout)["steps"][0]["statistic"] == pytest.approx(expected)


@pytest.mark.parametrize("suffix", ["sav", "parquet", "rds"])
def test_labels_that_mean_missing_are_treated_as_in_text(tmp_path, suffix):
    table = pd.DataFrame({"g": ["1", "2", "NA"], "h": ["a", "#N/A", "b"]}, dtype=object)
    path = tmp_path / f"data.{suffix}"
    write = {"sav": pyreadstat.write_sav, "parquet": pd.DataFrame.to_parquet}
    write.get(suffix, lambda table, path: rdata.write_rds(path, table))(table, str(path))
    with pytest.warns(ost.OrderstatWarning, match="'NA' was kept as a label"):
        assert ost.read_table(path).isna().sum().tolist() == [0, 1]
    assert ost.read_table(path, na=["NA"]).isna().sum().tolist() == [1, 1]
    assert ost.read_table(path, na=[]).notna().all(axis=None)


@pytest.mark.parametrize("error", ["#SPILL!", "#NV", "Err:502"])
def test_spreadsheet_errors_are_missing(read, error):
    assert read(f"arm,y\n{BODY}{error},1\na,{error}\n").isna().sum().tolist() == [1, 1]


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "sav"])
def test_where_compares_dates_in_quotes_and_refuses_bare_ones(tmp_path, kind):
    table = pd.DataFrame({"dt": pd.date_range("2020-01-18", periods=6), "y": Y})
    path = tmp_path / f"data.{kind}"
    if kind == "sav":
        pyreadstat.write_sav(table.assign(dt=table.dt.dt.date), str(path))
    else:
        getattr(table, f"to_{kind}".replace("xlsx", "excel"))(path, index=False)
    for condition, kept in [("dt > '2020-01-20'", Y[3:]), ("'2020-01-20' > dt", Y[:2]), ("dt == '2020-01-19'", Y[1:2])]:
        assert ost.read_table(path, where=condition).y.tolist() == kept
    for condition in ["dt > 2020-01-20", "dt > 20/1/2020", "dt > '2020-20-01'", "y > '2020-01-20'"]:
        with pytest.raises(ost.DataError, match="date"):
            ost.read_table(path, where=condition)


@pytest.mark.parametrize("name", ["X.imp", "X_mi_m", "X_Imputation_"])
def test_imputations_are_recognised_under_rs_names(read, name):
    with pytest.warns(ost.OrderstatWarning, match="numbers imputed data sets"):
        read(f"{name},y\n1,2\n1,3\n2,2\n2,4\n")


def test_an_imputation_chosen_from_mlong_has_the_complete_cases(read):
    text = "_mi_m,_mi_id,y\n0,1,5\n0,2,6\n0,3,\n1,3,7\n2,3,8\n"
    with pytest.warns(ost.OrderstatWarning, match="added to each"):
        assert read(text, where="`_mi_m` == 2").y.tolist() == [5, 6, 8]
    assert len(read(text, where="`_mi_m` == 0")) == 3


@pytest.mark.parametrize("copies", [5, 30_000])
@pytest.mark.filterwarnings("ignore:.*have unequal variances")
def test_numbers_that_merge_warn_once_they_are_a_factor(read, copies):
    rows = "".join(f"{litter},{y}\n" for litter, y in zip(["1.1", "1.10", "1.2", "1.20", "2.1", "2.1"], Y, strict=True))
    table = read("litter,y\n" + rows * copies)
    ost.fit_linear("y ~ litter", table)
    with pytest.warns(ost.OrderstatWarning, match="'1.1' and '1.10'"):
        ost.fit_linear("y ~ C(litter)", table)


def test_average_between_low_and_high_is_a_group(read):
    read("level,events,n\nLow,3,20\nAverage,8,20\nHigh,12,20\n")
    with pytest.warns(ost.OrderstatWarning, match="may be totals"):
        read("level,events,n\nLow,3,20\nHigh,13,20\nAverage,8,20\n")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_where_compares_rs_dates(tmp_path):
    code = "saveRDS(data.frame(dt = as.Date('2020-01-01') + 0:29, y = 1:30), 'data.rds')"
    subprocess.run(["Rscript", "-e", code], cwd=tmp_path, check=True)
    assert ost.read_table(tmp_path / "data.rds", where="dt > '2020-01-28'").y.tolist() == [29, 30]
