"""Files large enough for pandas' parser must give what the field-by-field reader gives."""

import bz2
import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

import orderstat as ost
from orderstat.files.tables import sources
from orderstat.files.tables.reading import read_columns
from orderstat.files.text import delimited, large

ROWS = 600
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "id": np.arange(1, ROWS + 1),
        "arm": rng.choice(["wait", "café", "new"], ROWS),
        "n": rng.integers(100, size=ROWS),
        "y": rng.normal(size=ROWS).round(4),
    }
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
REGULAR = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "decimal commas": GERMAN,
    "quoted": TABLE.to_csv(index=False, quoting=1),
    "title": "Pilot study\n\n" + CLEAN,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "empty rows at the end": CLEAN + ",,,\n,,,\n\n",
    "compressed": gzip.compress(CLEAN.encode()),
}
ENDINGS = [
    "601,new,3,oops",
    "601,new,3,NA",
    "601,new,3,None",
    "601,new,3,missing",
    "601,new,3,TRUE",
    "601,new,3,inf",
    "601,new,3,−1.5",
    '601,new,3,"1,5"',
    '601,new,"1,234",1.5',
    "601,new,3.5,1e-3",
    "601,new,99999999999999999999,1",
    "601,new,-99,-99.0",
    "601,NA,,",
    "601, new ,3,1",
    '601, "new, old",3,1',
    ' "601",new, "3", 1.5',
    '601,"new ",3, NA',
    "601,new, , -99",
    '601,"two\nlines, ""quoted""",3,1',
    '601,5" tall,3,1',
    "601,new,3",
    "601,new,3,1,5",
    "601,new,3,1,5\n602,new,3",
    '601,"open,3,1',
    "\n601,new,3,1",
    "Mean,,49.5,0.01\nSD,,28,1",
    "Mean,,49.5,0.01\n" + "".join(f"{row},new,3,1\n" for row in range(601, 700)),
    ",Total,4950,1",
    ",,49.5,0.01\n,,28,1",
    r'601,"say \"hi\", ok",3,1',
    "id,arm,n,y",
    ",,,\n601,new,3,1",
    '"","","",""\n601,new,3,1',
    " , , , ",
    "-,-,-,-\n601,new,3,1",
    '601,"so tall,3,1\n602,new,3,1\n603,5" tall,3,1',
    '601,",3,1\n602,new,3,1\n603,",3,1',
    '601,"two\nlines" ,3,1',
    "601,new,Total,9\n" + "".join(f"{row},new,3,1\n" for row in range(602, 700)),
    '601,new, "Mean",9\n' + "".join(f"{row},new,3,1\n" for row in range(602, 700)),
]


@pytest.fixture
def outcome(tmp_path, monkeypatch):
    """The table or the error, and the warnings, when files of `head` bytes count as large."""

    def outcome(content, head, wanted=None, **options):
        monkeypatch.setattr(large, "HEAD_BYTES", head)
        monkeypatch.setattr(large, "_BLOCK", 1000)
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                table = read_columns(path, wanted, **options)
                result = table.astype(object).where(table.notna(), None).to_dict("list"), table.dtypes.to_dict()
            except ost.DataError as error:
                result = str(error)
        return result, [str(warning.message) for warning in caught]

    return outcome


@pytest.mark.parametrize("kind", REGULAR)
def test_a_regular_file_is_never_read_field_by_field(outcome, monkeypatch, kind):
    monkeypatch.setattr(delimited, "careful_table", lambda *_: pytest.fail("took the slow path"))
    (columns, _), _ = outcome(REGULAR[kind], 2000)
    assert columns == TABLE.to_dict("list")


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("options", [{}, {"na": ["-99"]}, {"wanted": ["Y", "arm"]}])
def test_an_oddity_at_the_end_is_treated_as_in_a_small_file(outcome, ending, options):
    content = f"{CLEAN}{ending}\n"
    assert outcome(content, 2000, **options) == outcome(content, 10**9, **options)


@pytest.mark.parametrize("ending", ["601;new;3;1.5", "601;new;1.234;1,5", "601;new;3;1.234,5", "601;new;1,5;."])
def test_a_point_among_decimal_commas_is_treated_as_in_a_small_file(outcome, ending):
    assert outcome(GERMAN + ending, 2000) == outcome(GERMAN + ending, 10**9)


def test_numbers_keep_all_their_digits(outcome):
    exact = TABLE.assign(y=np.random.default_rng(1).normal(size=ROWS) * 10.0 ** (np.arange(ROWS) % 8 - 4))
    (columns, _), _ = outcome(exact.to_csv(index=False), 2000)
    np.testing.assert_allclose(columns["y"], exact["y"], rtol=1e-12)


def test_tiny_numbers_in_fixed_notation_keep_their_digits(outcome):
    (columns, _), _ = outcome(CLEAN + "601,new,3,0.00000000000000001234\n", 2000)
    np.testing.assert_allclose(columns["y"][-1], 1.234e-17, rtol=1e-12)


def test_a_compressed_file_has_a_limit_and_must_be_whole(outcome, monkeypatch):
    assert "cut short" in outcome(REGULAR["compressed"][:-200], 2000)[0]
    monkeypatch.setattr(sources, "MOST_UNPACKED", 5000)
    assert "more than 5,000 bytes" in outcome(REGULAR["compressed"], 2000)[0]


COUNTERS = [f"{row % 7 + 1}.{row % 9 + 1}" for row in range(ROWS)]
NUMBERS = [str(row % 50 + 1) for row in range(ROWS)]
LONG = [str(10**17 + row) for row in range(ROWS)]


@pytest.mark.parametrize(
    ("name", "texts", "is_text", "warns"),
    [
        ("id", [*COUNTERS, "1.10", "NA"], True, False),
        ("SubjectNo", [*NUMBERS, "1.1", "1.10"], True, False),
        ("id", [*NUMBERS, "001"], True, True),
        ("id", [*NUMBERS, ' "01"', ""], True, True),
        ("tag", [*LONG, ""], True, False),
        ("tag", [f"999{text}" for text in LONG], True, False),
        ("tag", [f"1{text}" for text in LONG], False, False),
        ("tag", [*NUMBERS, "001"], False, True),
        ("tag", [*COUNTERS, "1.10"], False, True),
        ("id", [*NUMBERS, "1.0"], False, False),
        ("id", [text.zfill(3) for text in NUMBERS], False, False),
        ("patient_score", [*TABLE["y"].astype(str), "2.5", "2.50", "3", "3.0"], False, False),
    ],
)
@pytest.mark.parametrize("template", ["{},1\n", "1,{}\r\n"])
def test_identifiers_never_merge_unnoticed_and_measurements_stay_numbers(
    outcome, name, texts, is_text, warns, template
):
    content = template.format(name).replace("1", "x") + "".join(map(template.format, texts))
    small = outcome(content, 10**9)
    assert outcome(content, 2000) == small
    (columns, dtypes), warned = small
    assert (dtypes[name].kind == "O", any("has both" in text for text in warned)) == (is_text, warns)
    if is_text:
        assert columns[name] == [None if text in ("", "NA") else text.strip(' "') for text in texts]


def test_a_cluster_keeps_its_text_whatever_its_name(outcome):
    content = "lab,y\n" + "".join(f"{text},1\n" for text in [*NUMBERS, "1000", "1E3"])
    for head in (2000, 10**9):
        assert outcome(content, head, units=["lab"])[0][0]["lab"][-2:] == ["1000", "1E3"]


def test_identifiers_of_one_width_are_not_read_twice(outcome, monkeypatch):
    monkeypatch.setattr(delimited.values, "convert", lambda *_: pytest.fail("read as text"))
    assert outcome("id,y\n" + "".join(f"{text:0>3},1.5\n" for text in NUMBERS), 2000)[1] == []


def test_columns_to_stack_may_end_early(outcome):
    content = "a,b\n" + "1.5,2\n" * 100 + "3.5,\n" * 500
    assert outcome(content, 2000, stack=["a", "b"]) == outcome(content, 10**9, stack=["a", "b"])


@pytest.mark.parametrize("level", [1, 9])
def test_a_bzip2_file_of_any_level_is_unpacked(level, tmp_path):
    (tmp_path / "table.csv.bz2").write_bytes(bz2.compress(b"a,b\n1,2\n3,4\n", level))
    assert ost.read_table(tmp_path / "table.csv.bz2").to_numpy().tolist() == [[1, 2], [3, 4]]
