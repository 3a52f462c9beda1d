"""Whether the verdict, the table, the paragraph, the figure and the JSON of a result say the same."""

import json
import re
import tempfile
from collections import Counter
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import orderstat as ost


def check_saved_copy(result):
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "result.json").write_text(json.dumps(data))
        saved = ost.load_result(Path(folder, "result.json"))
    assert saved.to_dict() == data
    assert _screen(saved) == _screen(result)
    assert (saved.to_html(), saved.details()) == (result.to_html(), result.details())
    assert not re.search(r"\b(nan|None)\b", _screen(result))


def _screen(result):
    """The printed text up to its footer, which lists each object's own methods."""
    return " ".join(str(result).split()).partition(" More: ")[0]


def check_verdict(result):
    def rejects(part):
        return part is not None and part.pvalue <= result.alpha

    type_a = result.type_a if result.claim == "some" else None
    if rejects(result.type_b or result.classical):
        expected = "contradicted"
    elif rejects(result.type_c) and (type_a is None or rejects(type_a)):
        expected = "established"
    else:
        expected = "supported" if rejects(type_a) else "inconclusive"
    assert result.verdict == result.to_dict()["verdict"] == expected
    assert result.type_b is None or expected.capitalize() in _screen(result)
    paragraph = result.apa()
    assert ("was established" in paragraph) == (expected == "established")
    assert not re.search(r"\b(nan|None)\b", paragraph)
    assert all(0 <= part.statistic < 1e9 for part in (result.type_a, result.type_b) if part)


def check_methods(result, options):
    """The paragraph has the size, the kind of errors, the clusters and the weights, and the cautions."""
    paragraph = result.apa()
    nobs = result.to_dict()["model"]["nobs"]
    assert nobs is None or f"(N = {nobs:,})" in paragraph
    assert not re.fullmatch(r"[HC][CR]\d", options.get("variance", "")) or options["variance"] in paragraph
    assert "cluster" not in options or "cluster" in paragraph
    assert "sample_weights" not in options or "weighted by" in paragraph
    for caution in result.cautions:
        assert " ".join(re.match(r"[\w ]*", caution)[0].split()[:3]) in paragraph


def check_limits(result):
    """A limit lies below its estimate, and above 0 only for a step that is shown, or significant on its own."""
    comparisons = result.to_dict()["comparisons"] or {"rows": []}
    for row in (row for row in comparisons["rows"] if row["lower"] is not None):
        assert row["lower"] <= row["margin"]
        assert row["lower"] <= 0 or row["status"] == "shown" or result.type_a is None
        assert row["lower"] > 0 or result.verdict != "established"


def check_table(result):
    table = result.table
    assert not ((table.lower > table.estimate) | (table.upper < table.estimate)).any()
    steps = table[table.status.isin(["shown", "open", "reversed"])]
    if counted := re.search(r"Shown: (\d+) of (\d+) step", _screen(result)):
        assert (int(counted[1]), int(counted[2])) == ((steps.status == "shown").sum(), len(steps))
    if result.verdict == "established":
        assert (steps.status == "shown").all()
    else:
        assert (steps.pvalue[steps.status == "shown"] <= result.alpha).all()


def check_direction(result, differences, sign):
    """For a chain of levels. `differences` are the fit's own steps from each level to the next; `sign` is expected."""
    is_known = np.abs(differences.estimate / differences.se).to_numpy() > 1e-3
    agrees = sign * differences.estimate.to_numpy()[is_known] > 0
    steps = result.steps if len(result.steps) == len(differences) else ()
    in_order = steps if result.hypothesis.index("d1") < result.hypothesis.index("d2") else steps[::-1]
    assert [step.statistic > 0 for step, known in zip(in_order, is_known, strict=True) if known] == list(agrees)

    table = result.table.dropna(subset="step")
    no_change = 1 if result.to_dict()["overview"]["ratio"] else 0
    as_expected = np.where(table.expected.str.startswith(">"), 1, -1) * (table.step - no_change)
    assert (as_expected[table.status == "shown"] > 0).all() and (as_expected[table.status == "reversed"] < 0).all()
    if len(table) == len(differences) and is_known.all():
        assert (as_expected > 0).sum() == agrees.sum()
    stated = re.search(r"the hypothesis that (.*?)\. ", result.apa())[1]
    is_reversed = stated.find("d2") < stated.find("d1")  # levels without an order of their own stand as written
    assert not re.search(r"\bfalls?\b" if (sign > 0) != is_reversed else r"\brises?\b", stated)


def check_figure(result):
    """Each written step has a mark of its status, and the estimates are drawn where the table puts them."""
    try:
        lines = [line for axes in result.plot().figure.axes for line in axes.lines]
        marks = Counter(line.get_gid().removeprefix("step ") for line in lines if line.get_gid())
        if marks:
            table = result.table
            assert Counter(table.status.dropna()) <= marks
            assert marks["reversed"] == (table.status == "reversed").sum()
            drawn = np.concatenate([line.get_xydata().ravel() for line in lines])
            assert all(pytest.approx(estimate) in drawn.tolist() for estimate in table.estimate.dropna())
    finally:
        plt.close("all")


def check_extreme(result):
    """The claim is as strong as its weakest comparison, and the level with the top estimate is a candidate."""
    table = result.table
    assert result.pvalue == max(step.pvalue for step in result.steps) == table.pvalue.max()
    if table.estimate.notna().all() and result.hypothesis.startswith(("peak", "highest")):
        assert table.iloc[table.estimate.argmax(), 0] in result.candidates
