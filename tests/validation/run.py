"""Runs the validation studies and rewrites the tables of docs/validation.md, which sit between markers."""

import re
import sys

import joblib

from tests.helpers import ROOT
from tests.validation import (
    adjusted,
    beside_r,
    broken_assumptions,
    claims,
    curves,
    designs,
    generated,
    hard_cases,
    planning,
    regressions,
    scans,
    screening,
    studies,
)

STATISTICS = {name: {"statistic": name} for name in ("fbar", "distance", "wald", "lr", "score")}
SIMULATED = {"method": "null-simulation", "draws": 199}
TABLES = {
    "generated": generated.markdown,
    "beside-r": lambda: beside_r.markdown(100),
    "broken": lambda: broken_assumptions.markdown(1000),
    "clean": lambda: broken_assumptions.markdown(1000, clean=True),
    "hard-cases": lambda: hard_cases.markdown(2000),
    "designs": lambda: hard_cases.markdown(2000, designs.CASES),
    "regressions": lambda: regressions.markdown(),
    "planning": lambda: planning.markdown(3000),
    "adjusted": lambda: adjusted.markdown(2000),
    "curves": lambda: curves.shapes(1000),
    "winners": lambda: curves.tops(2000),
    "scans": lambda: scans.markdown(400),
    "screening": lambda: screening.markdown(60),
    "claims": lambda: claims.markdown(4000),
    "conditional": lambda: claims.conditional_type_b(4000),
    "two-by-two": lambda: studies.two_by_two(40_000),
    "five": lambda: studies.five_simulations(20_000),
    "centring": lambda: studies.centring(20_000),
    "satorra-saris": studies.satorra_saris,
    "se-bias": lambda: studies.standard_error_bias(3000),
    "level": lambda: studies.level(
        20_000,
        {**STATISTICS, "fbar, fixed weights": {"group_weights": "fixed"}, "fbar, by_cell": {"variance": "by_cell"}},
    ),
    "level-b": lambda: studies.level(20_000, STATISTICS, kinds=["normal"], target="type_b"),
    "level-weights": lambda: studies.level(
        1000, {name: {**options, "method": "simulated-weights", "draws": 2000} for name, options in STATISTICS.items()}
    ),
    "level-simulation": lambda: studies.level(
        2000, {name: {**options, **SIMULATED} for name, options in STATISTICS.items()}
    ),
    "level-errors": lambda: studies.level(
        1000,
        {
            "residuals": {**SIMULATED, "errors": "residuals"},
            "wild": {**SIMULATED, "errors": "wild"},
            "by_cell, normal": {**SIMULATED, "variance": "by_cell"},
        },
    ).join(studies.level(20_000, {"HC3, exact weights": {"variance": "HC3"}})),
    "unequal": lambda: studies.unequal_variances(40_000),
    "effect-size": lambda: studies.effect_size_coverage(20_000),
}


def markdown(table, digits):
    if isinstance(table, str):
        return table
    rows = [["population", "N", *table.columns], ["---"] * (len(table.columns) + 2)]
    for (name, n), values in table.iterrows():
        rows.append([name, str(n), *(v if isinstance(v, str) else f"{v:.{digits}f}" for v in values)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main(names):
    page = ROOT / "docs" / "validation.md"
    for name in names or TABLES:
        with joblib.parallel_config(n_jobs=-1):
            text = markdown(TABLES[name](), 3 if name == "satorra-saris" else 1)
        print(name, text, sep="\n", flush=True)
        block = f"<!-- {name} -->\n\n{text}\n\n<!-- end -->"
        content, found = re.subn(
            rf"<!-- {name} -->.*?<!-- end -->", block, page.read_text("utf-8"), count=1, flags=re.DOTALL
        )
        if not found:
            sys.exit(f"{page.name} has no marker for the table {name!r}.")
        page.write_text(content, "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
