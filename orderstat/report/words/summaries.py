"""The paragraphs of a comparison, a scan, and a planned study."""

from ..._options import joined
from ..claims import Data
from ..overview import Words
from .methods import caveats, what_was_done
from .sentences import percent

CRITERIA = {"gorica": "GORICA", "goric": "GORIC", "goricc": "small-sample GORIC", "bf": "Bayes factor"}
CORRECTIONS = {
    "bh": "At a false discovery rate of {} (Benjamini-Hochberg)",
    "by": "At a false discovery rate of {} (Benjamini-Yekutieli)",
    "holm": "At a familywise {} level (Holm)",
    "none": "At the {} level, with no correction for their number",
}
_PLANNED = {
    "trend": "Williams' trend test",
    "type_a": "the one-sided joint test of the hypothesis (type A)",
    "type_c": "the intersection-union test that every step holds (type C)",
    "classical": "the classical test, which ignores the expected direction,",
}
_MOST_LISTED = 8


def _share(value: float, decimals: int = 2) -> str:
    """Return a weight or a chance in APA style, and never round it to certainty."""
    least = 10.0**-decimals
    if least <= round(value, decimals) <= 1 - least:
        return f"{value:.{decimals}f}".lstrip("0")
    return f"under {_share(least, decimals)}" if value < 0.5 else f"over {_share(1 - least, decimals)}"


def lead_of_best(comparison: Data) -> tuple[Data, Data, str]:
    """Return the two hypotheses with the most support, and in words how many times more the first has."""
    best, second = sorted(comparison["table"], key=lambda row: -row["weight"])[:2]
    is_under_a_millionth = second["weight"] <= 1e-6
    if is_under_a_millionth:
        return best, second, "over a million"
    ratio = best["weight"] / second["weight"]
    return best, second, f"{ratio:.3g}" if ratio < 100 else f"{ratio:,.0f}"


def of_comparison(comparison: Data, words: Words) -> str:
    """Return the paragraph of a comparison of hypotheses."""
    rows = comparison["table"]
    is_bayes = comparison["criterion"] == "bf"
    criterion = (
        "Bayes factors, with equal prior probabilities" if is_bayes else f"the {CRITERIA[comparison['criterion']]}"
    )
    names = {row["name"]: _name(row["name"], words) for row in rows}
    as_written = {row["name"]: row["hypothesis"] for row in rows if row["name"] not in _SAFEGUARDS}
    texts = as_written | comparison["statements"]
    stated = [
        f"{spoken} ({words.in_prose(texts[name])})" if name in texts else spoken for name, spoken in names.items()
    ]
    sentences = what_was_done(comparison["model"], words) if comparison["model"] else []
    if len(rows) > _MOST_LISTED:
        sentences.append(f"We compared {len(rows)} hypotheses (see the table) by {criterion}.")
    else:
        sentences.append(f"We compared {joined(stated)} by {criterion}.")
    if comparison["studies"]:
        pooling = next(note for note in comparison["notes"] if note not in comparison["cautions"])
        sentences.append(f"The evidence comes from {len(comparison['studies'])} independent studies. {pooling}")
    strongest = sorted(rows, key=lambda row: -row["weight"])[:_MOST_LISTED]
    weights = joined(f"{_share(row['weight'], 3)} for {names[row['name']]}" for row in strongest)
    best, second, ratio = lead_of_best(comparison)
    sentences += [
        f"The {'largest ' if len(rows) > _MOST_LISTED else ''}{'posterior probabilities' if is_bayes else 'weights'} "
        f"were {weights}.",
        f"So {names[best['name']]} had {ratio} times the support of {names[second['name']]}"
        f"{', which is their Bayes factor' if is_bayes else ''}.",
        "Support is relative to the hypotheses that were compared, and is no test.",
    ]
    return " ".join([*sentences, *caveats(comparison, words)])


_SAFEGUARDS = {"unconstrained": "the unconstrained hypothesis", "complement": "the complement"}


def _name(name: str, words: Words) -> str:
    """Return a hypothesis's name in a sentence: the user's words, a safeguard's, or the name as it was given."""
    return words.labels.get(name) or _SAFEGUARDS.get(name) or (name if name[1:].isdigit() else f"“{name}”")


def of_scan(scan: Data, words: Words) -> str:
    """Return the paragraph of a scan of many outcomes."""
    sentences = what_was_done(scan["model"], words)
    if scan["prior"]:
        sentences.append(moderation(scan["prior"]))
    if scan["incomplete"]:
        sentences.append(
            f"Outcomes with missing values ({scan['incomplete']:,}) were tested in the rows that they had."
        )
    if scan["untested"]:
        reasons = "; ".join(f"{why}: {count:,}" for why, count in scan["untested"].items())
        sentences.append(f"Some outcomes could not be tested ({reasons}).")
    level = CORRECTIONS[scan["correction"]].format(percent(scan["alpha"]))
    for hypothesis in scan["hypotheses"]:
        verdicts = hypothesis["verdicts"]
        tested = scan["outcomes"] - verdicts.get("untested", 0)
        stated = words.in_prose(hypothesis["statement"])
        sentences.append(f"In {tested:,} outcome{'' if tested == 1 else 's'}, we tested the hypothesis that {stated}.")
        if hypothesis["main"] == "classical":
            sentences.append(f"{level}, it was rejected in {hypothesis['found']:,} of them (F test).")
            continue
        sentences.append(
            f"{level}, the one-sided joint test (type A) was significant in {hypothesis['found']:,} of them, "
            f"and every step was established in {verdicts.get('established', 0):,} (type C test)."
        )
        if contradicted := verdicts.get("contradicted"):
            doubtful = hypothesis["found_and_contradicted"]
            among = f", of which {doubtful:,} had a significant joint test" if doubtful else ""
            sentences.append(f"It was contradicted in {contradicted:,} (type B test, uncorrected){among}.")
    if len(scan["hypotheses"]) > 1 and scan["correction"] != "none":
        sentences.append("The correction covers all hypotheses and outcomes together.")
    return " ".join([*sentences, *caveats(scan, words)])


def moderation(prior: Data) -> str:
    """Return the sentence that says toward what a scan's variances are moderated."""
    return f"Variances are moderated toward {prior['variance']:.4g}, which adds {prior['df']:,.1f} degrees of freedom."


def of_planned(planned: Data, words: Words) -> str:
    """Return the paragraph of a power, or the justification of a sample size for a preregistration."""
    study = planned["study"]
    what = "the sample size" if planned["kind"] == "sample_size" else "the power"
    has_one_allocation = len({row["allocation"] for row in planned["table"]}) == 1
    assumed = [*study["population"], *([study["sizes"]] if study["sizes"] and has_one_allocation else [])]
    how = "by the Satorra-Saris approximation"
    if planned["draws"]:
        how = f"from {simulated(planned)} for each size (seed {planned['seed']})"
    sentences = [
        f"We determined {what} for the hypothesis that {words.in_prose(study['statement'])}, {how}.",
        f"We assumed {words.in_prose('; '.join(assumed[:-1]))}; and {words.in_prose(assumed[-1])}.",
        *map(words.in_prose, study["methods"]),
        *(_sample_size(planned, words) if planned["kind"] == "sample_size" else _power(planned, words)),
    ]
    return " ".join([*sentences, *caveats(planned, words)])


def simulated(planned: Data) -> str:
    """Return in words how many studies each row of a power rests on, and what was drawn of them."""
    rows = planned["table"]
    counts = sorted({row.get("draws", planned["draws"]) for row in rows})
    count = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
    methods = {row.get("method") for row in rows}
    if methods == {"simulation"}:
        return f"{count} draws of the estimates"
    return f"{count} simulated and refitted studies" if methods == {"refit"} else f"{count} simulated studies"


def trend_margin(planned: Data) -> str:
    """Return the margin of a planned trend test in words; empty if it has none."""
    study = planned.get("study", {})
    scale = f" on the {study['margin_scale']} scale" if "margin_scale" in study else ""
    return f"a margin of {study['margin']:g}{scale}" if study.get("margin") else ""


def _size(planned: Data, n: int, words: Words) -> str:
    """Return a sample size with what it counts, such as "N = 20 units of school"."""
    counted = planned["study"].get("counted", "observations")
    return f"N = {n:,}" if counted == "observations" else f"N = {n:,} {words.in_prose(counted)}"


def _chance_of(planned: Data, test: str) -> str:
    """Return the phrase for a test's power, such as "the power of the classical test at the 5% level"."""
    if test == "support":
        return f"the chance of {planned['study']['goal']}"
    if test == "classical" and "type_a" not in planned["table"][0]:
        return f"the power of the classical test at the {percent(planned['alpha'])} level"
    if "extreme" in planned["study"]:
        return f"the power of its test at the {percent(planned['alpha'])} level"
    if test == "trend" and (margin := trend_margin(planned)):
        return f"the power of {_PLANNED[test]}, with {margin}, at the {percent(planned['alpha'])} level"
    return f"the power of {_PLANNED[test]} at the {percent(planned['alpha'])} level"


def _sample_size(planned: Data, words: Words) -> list[str]:
    """Return the sentences that give the needed sample size, and what other tests would have or need."""
    test = planned["test"]
    row = next(row for row in planned["table"] if row["n"] == planned["n"])
    error = f", with a Monte Carlo error of about {max(planned['n_error'], 1):.0f}" if planned["n_error"] else ""
    sentences = [
        f"For {_chance_of(planned, test)} to reach {percent(planned['target'])}, the study needs "
        f"{_size(planned, planned['n'], words)} in all{error}."
    ]
    if test == "type_a" and row.get("type_c") is not None:
        sentences.append(f"At that size, the power to show that every step holds (type C) is {_share(row['type_c'])}.")
    if planned["classical_n"] and test != "classical":
        sentences.append(
            f"The classical test, which ignores the expected direction, would need {planned['classical_n']}."
        )
    return sentences


def _power(planned: Data, words: Words) -> list[str]:
    """Return a sentence with each test's power at the table's sizes, and one with the Monte Carlo error."""
    rows = planned["table"]
    has_allocations = len({row["allocation"] for row in rows}) > 1
    shown = rows if len(rows) <= _MOST_LISTED else [rows[0], rows[-1]]
    sentences = []
    tests = [test for test in (*_PLANNED, "support") if rows[0].get(test) is not None]
    for test in tests:
        values = [
            f"{_share(row[test])} with {_size(planned, row['n'], words)}"
            + (f" allocated {row['allocation']}" if has_allocations else "")
            for row in shown
        ]
        subject = _chance_of(planned, test)
        more = " (see the table for other sizes)" if len(shown) < len(rows) else ""
        sentences.append(f"T{subject[1:]} is {joined(values)}{more}.")
    if error := max(value for row in rows for key, value in row.items() if key.endswith("_error")):
        sentences.append(f"The Monte Carlo error is at most {_share(max(error, 0.001), 3)}.")
    return sentences
