"""A test's finding in words."""

from collections.abc import Callable, Sequence
from decimal import Decimal

from .. import claims
from ..blocks import degrees
from ..claims import Data

PART_NAMES = {"type_a": "type A", "type_b": "type B", "type_c": "type C", "classical": "classical"}
PLANNED_NAMES = {"trend": "trend", **PART_NAMES, "support": "support"}
_SYMBOLS = {"F-bar": "F̄", "T-bar-square": "T̄²", "chi-bar-square": "χ̄²", "chi-square": "χ²"}
_MOST_LISTED = 8


def percent(level: float) -> str:
    """Return a level or alpha as a percentage, to three digits of its distance from 0 or 100%: .9995 is 99.95%."""
    is_high = level > 0.5
    distance = Decimal(f"{100 * (1 - level if is_high else level):.3g}")
    return f"{(100 - distance if is_high else distance).normalize():f}%"


def about_the_given(test: Data) -> list[str]:
    """Return the sentence that the data contradict what was taken as given, if they do."""
    pvalue = test.get("given_pvalue")
    if pvalue is None or pvalue > test["alpha"]:
        return []
    return [f"However, the data contradicted the assumption that {test['given']} (p {apa_p(pvalue)})."]


def parts_found(test: Data) -> list[tuple[str, str]]:
    """Return which comparisons are shown, reversed and open, one to a line; nothing if the verdict says it all."""
    if not test.get("comparisons") or test["verdict"] == "established":
        return []
    rows = test["comparisons"]["rows"]
    lists = {
        "shown": claims.essential(rows),
        "reversed": claims.steps_with("reversed", rows),
        "open": claims.steps_with("open", rows),
    }
    leaning = claims.leaning_against(test)

    def described(row: Data) -> str:
        """Return a comparison's label, with a remark if it is reversed when taken alone."""
        if row not in leaning:
            return str(row["label"])
        return f"{row['label']} (reversed if taken alone, unadjusted p {apa_p(row['reversed_unadjusted'])})"

    lists["open"] = leaning + [row for row in lists["open"] if row not in leaning]
    lines = [
        ("" if line else status, text)
        for status, with_status in lists.items()
        for line, text in enumerate(_shortened(with_status, described))
    ]
    return lines if lists["shown"] else [("shown", "no comparison"), *lines]


def reference(part: Data, *, symbols: bool = False) -> str:
    """Return a statistic's name with its degrees of freedom, such as `F(3, 32)`."""
    name = " ".join(_SYMBOLS.get(word, word) if symbols else word for word in part["distribution"].split())
    counts = [degrees(df) for df in (part["df1"], part["df"]) if df is not None]
    if name.startswith("conditional"):  # two bare numbers would pass for those of an ordinary F statistic
        counts = [*counts[1:], f"{counts[0]} binding"]
    return f"{name}({', '.join(counts)})" if counts else name


def statistic_with_value(part: Data) -> str:
    """Return a test's statistic as a paper gives it, such as "t(57) = 1.89"."""
    return f"{reference(part, symbols=True)} = {round(part['statistic'], 2) + 0.0:.2f}"


def deciding_pvalue(test: Data, name: str) -> float:
    """Return the p-value on which a part is judged, which is a plan's corrected one if there is one."""
    return float(test.get("adjusted", {}).get(name, test[name]["pvalue"]))


def adjustment(test: Data, name: str) -> str:
    """Return the name of a plan's correction of this part; empty if none, or if a sequence leaves it alone."""
    if name not in test.get("adjusted", {}):
        return ""
    if "sequence" not in test:
        return "Holm"
    return "sequence" if test[name]["pvalue"] <= test["alpha"] < test["adjusted"][name] else ""


def stopped_at(test: Data) -> str | None:
    """Return the earlier test at which a sequence stopped, unless the data contradict this hypothesis anyway."""
    return None if test["verdict"] == "contradicted" else test.get("sequence", {}).get("stopped_at")


def verdict_in_plan(test: Data) -> str:
    """Return a test's verdict, or "not tested" if a sequence stopped before it."""
    return "not tested" if stopped_at(test) else str(test["verdict"])


def held_back(test: Data) -> list[str]:
    """Return the sentence that explains why a sequence lets no step be shown, in a test that still has a verdict."""
    if test["verdict"] == "contradicted" and (earlier := test.get("sequence", {}).get("stopped_at")):
        return [f"The sequence had stopped at “{earlier}”, but evidence against a hypothesis is reported regardless."]
    earlier = test.get("sequence", {}).get("not_established")
    if earlier is None or stopped_at(test):
        return []
    return [f"No step can be shown, because the earlier hypothesis “{earlier}” was not established."]


def apa_p(value: float) -> str:
    """Return a p-value in APA style with its sign, such as "= .012" or "< .001"."""
    if value < 0.001:
        return "< .001"
    if value > 0.999:
        return "> .999"
    return "= " + f"{value:.3f}".lstrip("0")


def sentence(clause: str) -> str:
    """Return a clause as a sentence, with a capital unless it begins with one of the user's names."""
    return f"{clause[0].upper()}{clause[1:]}." if clause.startswith(("the ", "there ", "for ")) else f"{clause}."


def _shortened(rows: Sequence[Data], describe: Callable[[Data], str]) -> list[str]:
    """Return the rows' distinct descriptions; of many, the first few and the number of the others."""
    texts = list(dict.fromkeys(map(describe, rows)))
    if len(texts) > _MOST_LISTED + 1:
        texts[_MOST_LISTED:] = [f"{len(texts) - _MOST_LISTED} more"]
    return texts
