"""The details of each kind of result, from its plain data alone, so that a saved result reads the same."""

from collections.abc import Callable, Sequence
from typing import Any

from ..._options import listing
from ..blocks import Block, bullets, column, degrees, number, pvalue, section, table
from ..claims import Data
from ..overview import Labels, Overview
from ..words import extremes, paper, sentences
from ..words.plans import plan_labels
from ..words.summaries import CRITERIA, lead_of_best, trend_margin
from ..words.verdict import verdict, verdict_of_trend
from . import scans

_QUESTIONS = {
    "type_a": "Type A: do the data depart from equality in the expected direction?",
    "type_b": "Type B: do the data contradict the hypothesis?",
    "type_c": "Type C: does every step hold?",
    "classical": "Classical test: is there any departure from equality?",
}
_GIVEN_BINDING = "Errors given the binding clauses ignore that the data chose those, so they give no valid intervals."


def document(data: Data, labels: Labels = None) -> list[Block]:
    """Return the details of a result of any kind.

    The cautions stand right under the finding, and are not repeated among the notes and assumptions.
    """
    data = {**data, "labels": labels}
    cautions = data.get("cautions", [])
    if cautions:
        model = data.get("model")
        if model:
            model = {**model, "assumptions": _without(model["assumptions"], cautions)}
        data = {**data, "model": model, "notes": _without(data.get("notes", ()), cautions)}
    return _with_cautions(_KINDS[data["kind"]](data), cautions)


def _with_cautions(blocks: list[Block], cautions: Sequence[str]) -> list[Block]:
    """Return the blocks with the cautions under the first lead, or without one under the title."""
    place = next((row + 1 for row, block in enumerate(blocks) if block.kind == "lead"), 1)
    return [*blocks[:place], *section("Cautions", bullets(cautions)), *blocks[place:]]


def _without(texts: Sequence[str], shown: Sequence[str]) -> list[str]:
    return [text for text in texts if text not in shown]


def _texts(rows: Sequence[Data], key: str, show: Callable[[Any], str] = str) -> list[str]:
    """Return one field of each row as text."""
    return [show(row[key]) for row in rows]


def _numbers(rows: Sequence[Data], *keys: str) -> dict[str, Sequence[str]]:
    """Return a table's column of numbers for each of these fields."""
    return {key: column([row[key] for row in rows]) for key in keys}


def _groups(model: Data) -> list[str]:
    """Return a line for each factor, with the sizes of its groups."""
    lines = []
    for factor in model.get("groups", ()):
        sizes = [f"{group['label']} (n = {group['n']:,})" for group in factor["sizes"]]
        lines.append(f"Groups of {factor['factor']}: {listing(sizes)}.")
    return lines


def _model(model: Data | None, notes: Sequence[str] = ()) -> list[Block]:
    """Return the sections with the notes, and with any model and its assumptions."""
    blocks = section("Notes", bullets(notes))
    if model is None:
        return blocks
    legend = [f"{name}: {meaning}" for name, meaning in model["legend"]]
    return [
        *blocks,
        *section("Model and assumptions", bullets([model["title"], *legend, *_groups(model), *model["assumptions"]])),
    ]


def _estimates(rows: Sequence[Data], with_binding: bool = False) -> Block:
    """Return the table of estimates and intervals, with their restricted values or else their p-values."""
    names = [
        row["name"] if row.get("label", row["name"]) == row["name"] else f"{row['name']}: {row['label']}"
        for row in rows
    ]
    lower, upper = _numbers(rows, "lower", "upper").values()
    columns = {"": names, **_numbers(rows, "estimate", "se")}
    columns["95% interval"] = [f"[{low}, {high}]" for low, high in zip(lower, upper, strict=True)]
    if rows and "restricted" in rows[0]:
        columns |= _numbers(rows, "restricted")
        if with_binding and "se_given_binding" in rows[0]:
            columns["se given binding"] = _numbers(rows, "se_given_binding")["se_given_binding"]
        return table(columns)
    tests = ["" if row.get("is_mean") or row["pvalue"] is None else pvalue(row["pvalue"]) for row in rows]
    return table({**columns, "p": tests} if any(tests) else columns)


def _part(test: Data, name: str) -> list[Block]:
    """Return the section with the null, alternative and result of the test `name`; nothing if it does not apply."""
    part = test[name]
    if part is None:
        return []
    result = f"{sentences.reference(part)} = {number(part['statistic'])}, p = {pvalue(part['pvalue'])}"
    if part["mc_error"]:
        result += f" (Monte Carlo error {part['mc_error']:.1g})"
    if correction := sentences.adjustment(test, name):
        result += f", {correction}-adjusted p = {pvalue(test['adjusted'][name])}"
    rows = [("null", part["null"]), ("alternative", part["alternative"]), ("result", result.replace("= <", "< "))]
    return section(
        f"Type {name[-1].upper()}" if test["kind"] == "extreme" else _QUESTIONS[name], Block("pairs", rows=rows)
    )


def _finding(test: Data) -> list[Block]:
    """Return the blocks with the verdict, what is shown, and the paragraph for a paper."""
    title = f"{test['name']}: {test['hypothesis']}" if "name" in test else f"Test of {test['hypothesis']}"
    blocks = [Block("title", title)]
    if "".join(test["label"].split()) != "".join(test["hypothesis"].split()):
        blocks.append(Block("paragraph", f"That is: {test['label']}"))
    if test.get("given"):
        blocks.append(Block("paragraph", f"Given: {test['given']}"))
    view = Overview.of(test, test.get("labels"))
    if test["kind"] == "extreme":
        if view is None:
            return [*blocks, Block("lead", f"{test['verdict'].capitalize()}.")]
        for_a_paper = section("For a paper", Block("paragraph", extremes.paragraph(test, view)))
        return [*blocks, Block("lead", extremes.verdict(test, view)), *for_a_paper]
    blocks.append(Block("lead", verdict(test, view)))
    if parts := sentences.parts_found(test):
        heading = f"The comparisons, at a familywise {sentences.percent(test['comparisons']['alpha'])} level"
        blocks += section(heading, Block("pairs", rows=parts))
    return [
        *blocks,
        *section("For a paper", Block("paragraph", paper.of_test(test, test.get("labels")))),
    ]


def _comparisons(test: Data) -> list[Block]:
    """Return the section with the comparisons' adjusted p-values, if there are several."""
    if not test.get("comparisons") or len(test["comparisons"]["rows"]) < 2:
        return []
    rows = test["comparisons"]["rows"]
    columns = {
        "": _texts(rows, "clause"),
        "status": _texts(rows, "status"),
        **_numbers(rows, "margin"),
        "adjusted p": _texts(rows, "pvalue", pvalue),
        "p if reversed": _texts(rows, "reversed_pvalue", lambda value: "" if value is None else pvalue(value)),
    }
    heading = f"The comparisons together ({test['comparisons']['method']}; a positive margin is as expected)"
    if test["verdict"] != "established":
        return section(heading, table(columns, (0, 1)))
    why = "Type C shows all steps at once, so they count as shown whatever their adjusted p-values."
    return section(heading, table(columns, (0, 1)), Block("paragraph", why))


def _details_of_extreme(test: Data, with_model: bool) -> list[Block]:
    """Return the sections below the finding of a peak or a winner: its tests and the deciding comparisons."""
    steps = test["steps"]
    columns = {"": _texts(steps, "label"), "margin": _numbers(steps, "estimate")["estimate"], **_numbers(steps, "se")}
    heading = "The deciding comparisons (p allows for their choice, and the margin does not)"
    return [
        *_part(test, "type_c"),
        *_part(test, "type_b"),
        *section(heading, table({**columns, "p": _texts(steps, "pvalue", pvalue)})),
        *_model(test["model"] if with_model else None),
    ]


def _details(test: Data, with_model: bool) -> list[Block]:
    """Return the sections below a test's finding: its parts, comparisons, steps, estimates and notes."""
    if test["kind"] == "extreme":
        return _details_of_extreme(test, with_model)
    steps = test["steps"]
    how = {"exact": "exact mixing weights", "simulated-weights": "simulated mixing weights"}
    statistic = paper.STATISTICS.get(test["statistic_name"], test["statistic_name"])
    method = f"The {statistic} statistic, with p-values from {how.get(test['method'], 'null simulation')}"
    method += f" ({test['draws']:,} draws, seed {test['seed']})." if test["draws"] else "."
    notes = [method, *test["notes"]]
    if test["type_b"] and test["type_b"]["df1"] is not None:
        notes.append("The conditional test needs no weights. Its statistic is chi-square, or F times the binding rows.")
    if test.get("comparisons") and test["method"] == "null-simulation":
        notes.append(
            "The adjusted p-values of the comparisons come from their usual distribution, unless a "
            "simulated p-value is larger."
        )
    # The sides of an absolute value share a clause.
    by_clause = test.get("comparisons") and len({step["clause"] for step in steps}) == len(steps)
    columns = {
        "": _texts(steps, "clause" if by_clause else "label"),
        "margin": _numbers(steps, "estimate")["estimate"],
        **_numbers(steps, "se"),
    }
    return [
        *(block for name in _QUESTIONS for block in _part(test, name)),
        *_comparisons(test),
        *section(
            "Each step on its own (p is unadjusted, and one-sided for > and <)",
            table({**columns, "p": _texts(steps, "pvalue", pvalue)}),
        ),
        *section("Estimates, free and restricted to the hypothesis", _estimates(test["restricted"]["estimates"])),
        *_model(test["model"] if with_model else None, notes),
    ]


def _test(test: Data) -> list[Block]:
    return [*_finding(test), *_details(test, with_model=True)]


def _bounds_table(data: Data) -> Block:
    """Return the table of each comparison's margin, p-values and simultaneous lower bound."""
    rows = data["table"]
    columns = {"": _texts(rows, "name"), **_numbers(rows, "margin", "se", "statistic")}
    columns |= {"p": _texts(rows, "pvalue", pvalue), "step-down p": _texts(rows, "stepdown", pvalue)}
    return table({**columns, "at least": _numbers(rows, "lower")["lower"]})


def _bounds(data: Data, with_model: bool = True) -> list[Block]:
    """Return the details of simultaneous bounds."""
    text = (
        f"The p-values are one-sided and adjusted (max-t). With {sentences.percent(data['level'])} confidence, "
        "every margin is at least as large as its bound."
    )
    title = Block("title", f"Bounds for {data['hypothesis']}")
    return [title, Block("paragraph", text), _bounds_table(data), *_model(data["model"] if with_model else None)]


def _trend(data: Data, with_model: bool = True) -> list[Block]:
    """Return the details of Williams' trend test: its verdict, the trend up to each dose, and the contrasts."""
    doses = data["doses"]
    lead = verdict_of_trend(data, Overview.of(data, data.get("labels")))
    columns = {
        "": _texts(doses, "label"),
        "p": _texts(doses, "pvalue", pvalue),
        "shown": _texts(doses, "shown", lambda flag: "yes" if flag else "no"),
    }
    return [
        Block("title", f"Williams' trend test of {data['hypothesis']}"),
        Block("lead", lead),
        *section("The trend up to each dose", table(columns)),
        *section(f"The contrasts of all doses, pooled {data['pooling']}", _bounds_table(data)),
        *_model(data["model"] if with_model else None),
    ]


def _restricted(data: Data) -> list[Block]:
    """Return the details of restricted estimates, with the clauses that bind."""
    binding = "; ".join(data["active"]) or "none, the estimates already satisfy the hypothesis"
    return [
        Block("title", f"Estimates restricted to {data['hypothesis']}"),
        _estimates(data["estimates"], with_binding=True),
        Block("pairs", rows=[("binding", binding), ("method", data["method"])]),
        *_model(data["model"], [_GIVEN_BINDING, *data["notes"]]),
    ]


def _components(model: Data) -> list[Block]:
    """Return the section with a model's variance components, if it has any."""
    rows = model.get("components", ())
    columns = {
        "unit": _texts(rows, "unit"),
        "term": _texts(rows, "term"),
        "number": _texts(rows, "count", "{:,}".format),
    }
    sds = [row["sd"] for row in rows]
    columns |= {"variance": column([None if sd is None else sd**2 for sd in sds]), "sd": column(sds)}
    if any(row["correlations"] for row in rows):
        columns["correlations"] = [
            " ".join(f"{correlation or 0:.2f}" for correlation in row["correlations"]) for row in rows
        ]
    return section("Variance components", table(columns, (0, 1, 5)))


def _fit(data: Data) -> list[Block]:
    """Return the details of a fitted model: its estimates, any variance components, and its assumptions."""
    model = data["model"]
    return [
        Block("title", model["title"]),
        _estimates(data["params"]),
        *_components(model),
        *section("Assumptions", bullets([*_groups(model), *model["assumptions"]])),
    ]


def _effects(data: Data) -> list[Block]:
    """Return the details of a model of effects: its average effects, adjusted means, main tests and cells."""
    tests, cells = data["main_tests"], data["cells"]
    main = {
        "": [row["name"].replace("_", " ") for row in tests],
        "F" if data["model"]["df"] else "chi-square": _numbers(tests, "statistic")["statistic"],
        "df": [", ".join(degrees(row[key]) for key in ("df1", "df2") if row[key] is not None) for row in tests],
        "p": _texts(tests, "pvalue", pvalue),
    }
    summary = {"": _texts(cells, "name"), "n": _texts(cells, "n"), **_numbers(cells, "share", "mean", "sd")}
    return [
        Block("title", data["model"]["title"]),
        *section("Average effects", _estimates(data["effects"])),
        *section("Adjusted means", _estimates(data["adjusted_means"])),
        *section("Main tests", table(main)),
        *section("Cells", table(summary)),
        *_measurement(data),
        *_model(data["model"]),
    ]


def _measurement(data: Data) -> list[Block]:
    """Return the sections with the indicators and the fit indices of a latent model, if there is one."""
    if not data["measurement"]:
        return []
    rows, indices = data["measurement"], data["fit_indices"]
    columns = {"indicator": _texts(rows, "name"), "latent": _texts(rows, "latent")}
    test = f"chi-square({indices['df']}) = {number(indices['chisq'])}, p = {pvalue(indices['pvalue'])}"
    rest = ", ".join(f"{key.upper()} = {number(indices[key])}" for key in ("cfi", "rmsea", "srmr", "aic", "bic"))
    return [
        *section(
            "Measurement", table({**columns, **_numbers(rows, "loading", "se", "intercept", "reliability")}, (0, 1))
        ),
        *section("Model fit", Block("paragraph", f"{test}; {rest}")),
    ]


def comparison_head(data: Data) -> tuple[Block, Block]:
    """Return a comparison's title, and the lead that names the hypothesis with the most support."""
    best, second, ratio = lead_of_best(data)
    lead = (
        f"{best['name']!r} has the most support: {ratio} times that of {second['name']!r}. Support is relative to the "
        "hypotheses listed here."
    )
    return Block("title", f"Comparison by {CRITERIA[data['criterion']]}"), Block("lead", lead)


def _comparison(data: Data, with_model: bool = True) -> list[Block]:
    """Return the details of a comparison of hypotheses, with the weights by study if there are several."""
    rows = data["table"]
    is_bayes = data["criterion"] == "bf"
    keys = ("fit", "complexity", "value") if is_bayes else ("loglik", "penalty", "value")
    columns = {"": _texts(rows, "name"), **{key: _texts(rows, key, number) for key in keys}}
    columns["Bayes factor" if is_bayes else CRITERIA[data["criterion"]]] = columns.pop("value")
    columns["posterior probability" if is_bayes else "weight"] = _texts(rows, "weight", "{:.3f}".format)
    title, lead = comparison_head(data)

    def by_study(heading: str, key: str) -> list[Block]:
        studies = [[study["name"], *(f"{weight:.3f}" for weight in study["weights"])] for study in data.get(key, ())]
        return section(heading, Block("table", rows=[["", *columns[""]], *studies])) if studies else []

    return [
        title,
        Block("pairs", rows=[(row["name"], row["hypothesis"]) for row in rows]),
        lead,
        table(columns),
        *by_study("Weights in each study", "studies"),
        *by_study("Weights without each study", "leave_one_out"),
        *_model(data["model"] if with_model else None, data["notes"]),
    ]


def _benchmark(data: Data) -> list[Block]:
    """Return the tables of the weights to expect under the null, and if the truth is as observed."""
    blocks = [Block("title", f"What {CRITERIA[data['criterion']]} weights to expect")]
    for truth, heading in (("null", "Under the null"), ("observed", "If the truth is as observed")):
        rows = [row for row in data["table"] if row["truth"] == truth]
        numbers = [key for key in rows[0] if key not in ("truth", "name")]
        columns = {key.replace("_", " "): _texts(rows, key, "{:.3f}".format) for key in numbers}
        blocks += section(heading, table({"": _texts(rows, "name"), **columns}))
    legend = (
        f"Of {data['draws']:,} simulated studies (seed {data['seed']}), 'as large' is the share with at least the "
        "observed weight, and 'best' the share in which the hypothesis wins."
    )
    return [*blocks, *_model(None, [legend, *data["notes"]])]


def _anova(data: Data) -> list[Block]:
    """Return an analysis of variance's table, with the hypothesis that each row tests."""
    rows = data["table"]
    columns = {
        "": _texts(rows, "name"),
        "sum of squares": column([row["sum_sq"] for row in rows]),
        "df": _texts(rows, "df"),
    }
    columns["F"] = _texts(rows, "F", lambda value: "" if value is None else number(value))
    columns["p"] = _texts(rows, "pvalue", lambda value: "" if value is None else pvalue(value))
    tested = [
        block
        for row in rows
        if row.get("hypothesis")
        for block in section(f"{row['name']} tests", bullets(row["hypothesis"].split("\n")))
    ]
    title = f"Type {data['ss_type']} analysis of variance: {data['formula']}"
    return [Block("title", title), table(columns), *tested, *_model(None, data["notes"])]


def _power(data: Data) -> list[Block]:
    return [*power_head(data), *_model(None, data["notes"])]


def counted(data: Data) -> str:
    """Return what the sample size of a planned study counts."""
    return str(data.get("study", {}).get("counted", "observations"))


def power_head(data: Data) -> list[Block]:
    """Return the title, any lead with the needed sample size, and the table of a planned study."""
    rows = data["table"]
    is_comparison = "support" in rows[0]
    is_sample_size = data["kind"] == "sample_size"
    title = f"{'Sample size' if is_sample_size else 'Power'} for {data['hypothesis']}"
    if margin := trend_margin(data):
        title += f", with {margin} over the control,"
    if not is_comparison:
        title += f" at the {sentences.percent(data['alpha'])} level"
    lead = [Block("lead", _needed_size(data, is_comparison))] if is_sample_size else []
    return [Block("title", title), *lead, _power_table(rows)]


def _needed_size(data: Data, is_comparison: bool) -> str:
    """Return the sentences with the sample size that reaches the target, and with that of the classical test."""
    if is_comparison:
        what = "the support aimed at a chance"
    else:
        what = f"the {sentences.PLANNED_NAMES[data['test']]} test a power"
    text = f"{data['n']} {counted(data)} in all give {what} of {data['target']:g}"
    text += f" (Monte Carlo error about {max(data['n_error'], 1):.0f})." if data["n_error"] else "."
    if data["classical_n"] and data["test"] != "classical":
        text += f" The classical test needs {data['classical_n']}."
    return text


def _power_table(rows: Sequence[Data]) -> Block:
    """Return the table of each test's power and its Monte Carlo error, by allocation and sample size."""
    columns: dict[str, Sequence[str]] = {"allocation": _texts(rows, "allocation"), "n": _texts(rows, "n")}
    for key, name in sentences.PLANNED_NAMES.items():
        if rows[0].get(key) is not None:
            errors = [f" ± {row[key + '_error']:.3f}" if row[key + "_error"] else "" for row in rows]
            columns[name] = [f"{row[key]:.3f}{error}" for row, error in zip(rows, errors, strict=True)]
    if "noncentrality" in rows[0]:
        columns.update(_numbers(rows, "noncentrality"))
    if len({row.get("method") for row in rows}) > 1:
        columns["drawn"] = ["whole studies" if row["method"] == "refit" else "estimates" for row in rows]
    if any(row["failed"] for row in rows):
        columns["failed"] = _texts(rows, "failed")
    return table(columns)


def _scan(data: Data) -> list[Block]:
    blocks = [block for block in scans.finding(data, len(data["strongest"])) if block.kind != "figure"]
    return [*blocks, *_model(data["model"])]


def _plan(data: Data) -> list[Block]:
    """Return a plan's details: its verdicts, warnings and findings, then its tests and models, and its record."""
    tests = data["tests"]
    blocks = [Block("title", data["title"])]
    if len(tests) > 1:
        columns = {key: _texts(tests, key) for key in ("name", "hypothesis")}
        columns["verdict"] = list(map(sentences.verdict_in_plan, tests))
        blocks += section("Verdicts", table(columns, range(3)))
    blocks += section("Warnings", bullets(data["warnings"]))
    blocks += _findings_of_plan(data)
    for test in tests:
        blocks += [Block("title", f"Details of {test['name']}"), *_details(test, with_model=False)]
    if data["fit"]:
        for fit in [data["fit"], *data.get("further_fits", ())]:
            blocks += _KINDS[fit["kind"]](fit)
    if data.get("scan"):
        blocks += _scan(data["scan"])
    return [*blocks, *_record(data)]


def _findings_of_plan(data: Data) -> list[Block]:
    """Return what a plan's tests, trends, bounds and comparison found."""
    labels = plan_labels(data, data["labels"])

    def cautioned(finding: list[Block], result: Data) -> list[Block]:
        """Add the result's own cautions, without those of the plan's fit."""
        return _with_cautions(finding, _without(result.get("cautions", ()), data["fit"].get("cautions", ())))

    blocks = []
    for test in data["tests"]:
        blocks += cautioned(_finding({**test, "labels": labels}), test)
    for trend in data.get("trends", []):
        blocks += cautioned(_trend({**trend, "labels": labels}, with_model=False), trend)
    for bounds in data.get("bounds", []):
        blocks += cautioned(_bounds(bounds, with_model=False), bounds)
    if data["comparison"]:
        blocks += _comparison(data["comparison"], with_model=False)
    return blocks


def _record(data: Data) -> list[Block]:
    """Return what is needed to repeat a plan's run: its files' checksums, the seed, the correction and the versions."""
    rows = [
        ("plan", f"{data['plan']['file']}, SHA-256 {data['plan']['sha256']}"),
        ("data", f"{data['data']['file']}, SHA-256 {data['data']['sha256']}"),
        *(("also", f"{file['file']}, SHA-256 {file['sha256']}") for file in data.get("further_files", ())),
        ("seed", str(data["seed"])),
        ("correction", data["correction"]),
        ("versions", ", ".join(f"{name} {version}" for name, version in data["versions"].items())),
    ]
    return [Block("title", "Record"), Block("pairs", rows=rows)]


_KINDS: dict[str, Callable[[Data], list[Block]]] = {
    "test": _test,
    "extreme": _test,
    "bounds": _bounds,
    "trend": _trend,
    "restricted": _restricted,
    "fit": _fit,
    "effects": _effects,
    "comparison": _comparison,
    "benchmark": _benchmark,
    "anova": _anova,
    "power": _power,
    "sample_size": _power,
    "scan": _scan,
    "plan": _plan,
}
