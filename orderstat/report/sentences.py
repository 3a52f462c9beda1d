"""A test's verdict in words."""

from collections.abc import Mapping
from typing import Any

from .blocks import degrees

Data = Mapping[str, Any]

PART_NAMES = {"type_a": "type A", "type_b": "type B", "type_c": "type C", "classical": "classical"}
_SYMBOLS = {"F-bar": "F̄", "T-bar-square": "T̄²", "chi-bar-square": "χ̄²", "chi-square": "χ²"}


def verdict(test: Data) -> str:
    """What the verdict does and does not show."""
    word, equalities_only = test["verdict"], test["main"] == "classical"
    if word == "contradicted":
        meaning = (
            "The estimates differ from the stated equalities by more than chance explains."
            if equalities_only
            else "At least one step is violated by more than chance explains (type B). Other steps may still hold."
        )
    elif word == "established":
        meaning = "Every step is significant on its own (type C), so the data show that the whole hypothesis holds."
    elif word == "supported":
        meaning = (
            "The data depart from equality in the expected direction (type A), and do not contradict the "
            "hypothesis (type B). This does not show that every step holds: one clear step can be enough."
        )
    elif equalities_only:
        meaning = "The data do not contradict the equalities. This does not show that they hold."
    else:
        meaning = "The data neither support nor contradict the hypothesis. This does not show that there is no effect."
    return f"Verdict: {word} (at the {100 * test['alpha']:g}% level). {meaning}"


def reference(part: Data, symbols: Mapping[str, str] | None = None) -> str:
    """A statistic's name with its degrees of freedom, such as `F(3, 32)`."""
    name = (symbols or {}).get(part["distribution"], part["distribution"])
    counts = [degrees(df) for df in (part["df1"], part["df"]) if df is not None]
    return f"{name}({', '.join(counts)})" if counts else str(name)


def apa(test: Data) -> str:
    """One sentence for a results section."""

    def result(name: str) -> str:
        part, adjusted = test[name], test.get("adjusted", {}).get(name)
        p = part["pvalue"] if adjusted is None else adjusted
        shown = "< .001" if p < 0.001 else "> .999" if p > 0.999 else "= " + f"{p:.3f}".lstrip("0")
        label = "p" if adjusted is None else "Holm-adjusted p"
        return f"{PART_NAMES[name]} test, {reference(part, _SYMBOLS)} = {part['statistic']:.2f}, {label} {shown}"

    outcome = {"inconclusive": "neither supported nor contradicted"}.get(test["verdict"], test["verdict"])
    if test["main"] == "classical":
        outcome, names = "rejected" if outcome == "contradicted" else "not rejected", ["classical"]
    else:
        names = [name for name in ("type_a", "type_b", "type_c") if test[name]]
    return f"The hypothesis that {test['label']} was {outcome}: {'; '.join(map(result, names))}."
