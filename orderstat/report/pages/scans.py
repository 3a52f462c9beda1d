"""A scan in words, tables and a figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..blocks import Block, bullets, column, number, pvalue, table
from ..claims import Data
from ..figures import svg
from ..figures.plots import new_axes
from ..words.sentences import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = {
    "bh": "At a false discovery rate of {} (Benjamini-Hochberg)",
    "by": "At a false discovery rate of {} (Benjamini-Yekutieli)",
    "holm": "At a familywise {} level (Holm)",
    "none": "At the {} level, with no correction for their number",
}
_VERDICTS = ("established", "supported", "inconclusive", "contradicted", "untested")
_LEGEND = {"found": "discoveries", "all": "other tests", "by_chance": "expected with no effect"}


def finding(scan: Data, most_rows: int, cautions: Sequence[Block] = ()) -> list[Block]:
    hypotheses = scan["hypotheses"]
    title = "; ".join(f"{own['name']}: " * (own["name"] != "") + own["hypothesis"] for own in hypotheses)
    found = [_found(own, scan["outcomes"], len(hypotheses) > 1) for own in hypotheses]
    lead = f"{_LEVELS[scan['correction']].format(percent(scan['alpha']))}, {'; '.join(found)}."
    counts = {"": [str(own["name"]) or "outcomes" for own in hypotheses]}
    for verdict in _VERDICTS:
        if verdict != "untested" or scan["untested"]:
            counts[verdict] = [f"{own['verdicts'].get(verdict, 0):,}" for own in hypotheses]
    return [
        Block("title", f"{title}, in {scan['outcomes']:,} outcome{'s' * (scan['outcomes'] > 1)}"),
        Block("lead", lead),
        *cautions,
        table(counts),
        Block("figure", _svg(scan["histogram"])),
        _strongest(scan["strongest"][:most_rows]),
        *[bullets(_remarks(scan))] * bool(_remarks(scan)),
    ]


def _found(hypothesis: Data, outcomes: int, is_named: bool) -> str:
    tested = outcomes - hypothesis["verdicts"].get("untested", 0)
    what = "a departure from the equalities" if hypothesis["main"] == "classical" else "some change as expected"
    what += f" under {hypothesis['name']}" * is_named
    text = f"there is {what} in {hypothesis['found']:,} of {tested:,} {'tested ' * (tested < outcomes)}outcomes"
    doubtful = hypothesis["found_and_contradicted"]
    return text + f", but in {doubtful:,} of those another step contradicts the hypothesis" * bool(doubtful)


def _strongest(rows: Sequence[Data]) -> Block:
    columns = {"strongest": [str(row["outcome"]) for row in rows]}
    if rows and "hypothesis" in rows[0]:
        columns["hypothesis"] = [str(row["hypothesis"]) for row in rows]
    words = [*range(len(columns)), len(columns) + 4]
    columns |= {"N": [f"{row['nobs']:,}" for row in rows], "statistic": column([row["statistic"] for row in rows])}
    columns |= {head: [pvalue(row[key]) for row in rows] for head, key in (("p", "pvalue"), ("adjusted p", "adjusted"))}
    return table({**columns, "verdict": [row["verdict"] for row in rows]}, words)


def _remarks(scan: Data) -> list[str]:
    texts = []
    if scan["untested"]:
        counts = (f"{why} ({count:,})" for why, count in scan["untested"].items())
        texts.append(f"Untested outcomes: {'; '.join(counts)}.")
    if scan["incomplete"]:
        texts.append(f"Outcomes with missing values: {scan['incomplete']:,}. Each is tested in the rows that it has.")
    if any(own["main"] == "type_a" and own["verdicts"].get("contradicted") for own in scan["hypotheses"]):
        texts.append(
            f"Type B is not corrected, so chance alone contradicts {percent(scan['alpha'])} of the outcomes without an "
            "effect."
        )
    return [*texts, moderation(scan["prior"])] if scan["prior"] else texts


def moderation(prior: Data) -> str:
    return (
        f"Variances are moderated toward {number(prior['variance'])}, which adds {prior['df']:,.1f} degrees of freedom."
    )


def _x_title(histogram: Data) -> str:
    return "p-value" + f" (not drawn: {histogram['ones']:,} with p = 1)" * bool(histogram["ones"])


def plot(scan: Data, ax: "Axes | None") -> "Axes":
    histogram = scan["histogram"]
    ax = new_axes(ax)
    width = 1 / len(histogram["all"])
    starts = [index * width for index in range(len(histogram["all"]))]
    for key, colour in (("all", svg.LIGHT_GREY), ("found", svg.BLUE)):
        ax.bar(starts, histogram[key], width, align="edge", color=colour, edgecolor="white", label=_LEGEND[key])
    ax.axhline(histogram["by_chance"], color="black", linewidth=1, linestyle="--", label=_LEGEND["by_chance"])
    ax.set(xlim=(0, 1), xlabel=_x_title(histogram), ylabel="number of tests")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def _svg(histogram: Data) -> str:
    left, width, bottom, height = 60, 400, 190, 180
    axis = svg.Axis("number of tests", 0, 1.05 * max(*histogram["all"], histogram["by_chance"], 4), False)
    step = width / len(histogram["all"])

    def level(count: float) -> float:
        return bottom - height * axis.share(count)

    marks = [
        svg.path(f"M{left + (index + 0.5) * step:g} {bottom}V{level(count):.1f}", colour, step - 1)
        for key, colour in (("all", svg.LIGHT_GREY), ("found", svg.BLUE))
        for index, count in enumerate(histogram[key])
    ]
    marks.append(svg.path(f"M{left} {level(histogram['by_chance']):.1f}h{width}", "currentColor", 1, "4 3"))
    marks.append(svg.path(f"M{left} {bottom - height}V{bottom}h{width}"))
    marks += [svg.text(left - 6, level(value) + 4, words, anchor="end") for value, words in axis.ticks(4)]
    marks += [svg.text(left + width * tick / 5, bottom + 15, f"{tick / 5:g}", anchor="middle") for tick in range(6)]
    marks.append(svg.text(left + width / 2, bottom + 32, _x_title(histogram), anchor="middle"))
    marks.append(svg.text(10, bottom - height / 2, axis.title, anchor="middle", turn=90))
    symbols = [svg.path("M-8 0h16", colour, 9) for colour in (svg.BLUE, svg.LIGHT_GREY)]
    symbols.append(svg.path("M-9 0h18", "currentColor", 1, "4 3"))
    legend, end = svg.legend(list(zip(symbols, _LEGEND.values(), strict=True)), left + width + 20, bottom + 54)
    return svg.document(left + width + 20, end + 8, "Histogram of the p-values", [*marks, *legend])
