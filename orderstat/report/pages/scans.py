"""A scan in words, tables and a figure."""

from collections.abc import Sequence

from ..blocks import Block, bullets, column, pvalue, table
from ..claims import Data
from ..figures import histogram
from ..words.sentences import percent
from ..words.summaries import CORRECTIONS, moderation

_VERDICTS = ("established", "supported", "inconclusive", "contradicted", "untested")


def finding(scan: Data, most_rows: int, cautions: Sequence[Block] = ()) -> list[Block]:
    """Return a scan's title, lead, counts of verdicts, histogram, and its `most_rows` strongest outcomes."""
    hypotheses = scan["hypotheses"]
    title = "; ".join(map(_named, hypotheses))
    discoveries = [_found(hypothesis, scan["outcomes"], len(hypotheses) > 1) for hypothesis in hypotheses]
    lead = f"{CORRECTIONS[scan['correction']].format(percent(scan['alpha']))}, {'; '.join(discoveries)}."
    counts = {"": [str(hypothesis["name"]) or "outcomes" for hypothesis in hypotheses]}
    for verdict in _VERDICTS:
        if verdict != "untested" or scan["untested"]:
            counts[verdict] = [f"{hypothesis['verdicts'].get(verdict, 0):,}" for hypothesis in hypotheses]
    remarks = _remarks(scan)
    return [
        Block("title", f"{title}, in {scan['outcomes']:,} {'outcomes' if scan['outcomes'] > 1 else 'outcome'}"),
        Block("lead", lead),
        *cautions,
        table(counts),
        Block("figure", histogram.as_svg(scan["histogram"])),
        _strongest(scan["strongest"][:most_rows]),
        *([bullets(remarks)] if remarks else []),
    ]


def _named(hypothesis: Data) -> str:
    """Return a hypothesis as it was written, after its name if it has one."""
    prefix = "" if hypothesis["name"] == "" else f"{hypothesis['name']}: "
    return f"{prefix}{hypothesis['hypothesis']}"


def _found(hypothesis: Data, outcomes: int, is_named: bool) -> str:
    """Return the clause that says in how many outcomes a hypothesis's main test is significant."""
    tested = outcomes - hypothesis["verdicts"].get("untested", 0)
    what = "a departure from the equalities" if hypothesis["main"] == "classical" else "some change as expected"
    if is_named:
        what += f" under {hypothesis['name']}"
    noun = "tested outcomes" if tested < outcomes else "outcomes"
    text = f"there is {what} in {hypothesis['found']:,} of {tested:,} {noun}"
    if doubtful := hypothesis["found_and_contradicted"]:
        text += f", but in {doubtful:,} of those another step contradicts the hypothesis"
    return text


def _strongest(rows: Sequence[Data]) -> Block:
    """Return the table of the outcomes with the strongest evidence."""
    columns = {"strongest": [str(row["outcome"]) for row in rows]}
    if rows and "hypothesis" in rows[0]:
        columns["hypothesis"] = [str(row["hypothesis"]) for row in rows]
    words = [*range(len(columns)), len(columns) + 4]
    columns |= {"N": [f"{row['nobs']:,}" for row in rows], "statistic": column([row["statistic"] for row in rows])}
    columns |= {head: [pvalue(row[key]) for row in rows] for head, key in (("p", "pvalue"), ("adjusted p", "adjusted"))}
    return table({**columns, "verdict": [row["verdict"] for row in rows]}, words)


def _remarks(scan: Data) -> list[str]:
    """Return the remarks on untested and incomplete outcomes, the type B test, and moderated variances."""
    texts = []
    if scan["untested"]:
        counts = (f"{why} ({count:,})" for why, count in scan["untested"].items())
        texts.append(f"Untested outcomes: {'; '.join(counts)}.")
    if scan["incomplete"]:
        texts.append(f"Outcomes with missing values: {scan['incomplete']:,}. Each is tested in the rows that it has.")
    if any(
        hypothesis["main"] == "type_a" and hypothesis["verdicts"].get("contradicted")
        for hypothesis in scan["hypotheses"]
    ):
        texts.append(
            f"Type B is not corrected, so chance alone contradicts up to {percent(scan['alpha'])} of the outcomes in "
            "which the hypothesis holds."
        )
    return [*texts, moderation(scan["prior"])] if scan["prior"] else texts
