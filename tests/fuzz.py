"""Feeds mutated hypotheses, formulas, plans and tables to the readers.

Nothing but orderstat's own errors may come out, and no formula may take more than a few seconds.

Usage: python -m tests.fuzz [seconds for each reader] [seed]
"""

import contextlib
import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

import orderstat as ost
from orderstat.files.plans.plan_format import parse_plan
from tests.files.plans.test_plans import PLAN
from tests.files.tables.test_tables import CLEAN, GERMAN
from tests.helpers import MODEL, study

PIECES = [
    *"abcd()[]{}`'\",;&#\n\r\t .:=<>+-*/^_\\|~\x00é−≥²٣0123456789",
    *[
        "abs(",
        "exp(",
        "log(",
        "sqrt(",
        ":=",
        "**",
        "1e308",
        "1e-320",
        "1e99",
        "nan",
        "inf",
        "true",
        "[]",
        "{}",
        "[[",
        "NA",
        "1,234",
    ],
    *[
        "AE10",
        "increasing(",
        "concave(x)",
        "peak(",
        "highest(x)",
        ", margin=",
        " for each ",
        " for each k",
        "AE[1]",
        "ES20",
        "AdjM",
        "[k=m]",
        "[z=1e99]",
        "x=",
        "formula = 'y ~ x'\n",
        "measurement = {y = ['a', 'b']}\n",
        "control = 1\n",
    ],
    *[
        "C(",
        "Surv(",
        "(1 | site)",
        "I(",
        "poly(",
        "bs(",
        "smooth(",
        "ns(",
        "np.",
        "%in%",
        "c(",
        "df=",
        "**99",
        "^9",
        "99999",
        "==",
        "!",
        "None",
        "TRUE",
        "g",
        "z",
    ],
]
HYPOTHESES = [
    "a > b = c > 0",
    "(a, b) > (c, 2*d)",
    "e := a - b; abs(e) < 1",
    "a*b/c > exp(d)^2; log(a) < 3",
    "-1 < a < 1 & b ≥ a",
]
EFFECTS = ["AE20 > AE10 > 0", "AE[1, k=m, z=2] / AdjM0 < ES20[x=1]", "Slope[z, x=0, k=f] > 0; Eg1 = Eg2"]
SHAPES = [
    "increasing(x, margin=-0.5) for each k; decreasing(x[0, 2], f - m, margin=log(2) / 3); f + 1 > m - 2",
    "peak(x) for each k",
    "d := f - m; lowest(x[0, 2], d)",
    "increasing(x) for each k; concave(x[0, 1, 2])",
    "d := m - f; decreasing(x, 2*d); `1`[m] > `0`[m]",
    "Slope[z] > 0 for each k[f, m] for each C(x); convex(x, Fitted[z=1])",
]
RATIOS = [
    "f / m < 1.3; `1` > 2 * `0`",
    "r := (`2` - `0`) / `0`; r > 0.1 for each k; exp(f - m) > 1",
    "increasing(x, f / m); concave(x); (f, 1 / m) > 0.3; Fitted[f] / m > 1",
]
FORMULAS = [
    "y - v ~ g * k + I(z^2) + log(w)",
    "y ~ (g + k + z)**2 - g:z + {v / w} + 2:`count`",
    "y ~ 0 + C(x, contr.treatment(base=2), levels=[2, 1, 0]) / k + scale(z, center=1):Q('v')",
    "y ~ smooth(z) * g + ns(v, df=3) + ns(w, knots=c(1, 1.5)) + smooth(x)",
    "y ~ poly(z, 2) * g + bs(v, df=4, degree=2) + cr(w, knots=c(1, 1.5), constraints='center')",
    "sqrt(w) ~ ifelse(g %in% c('a', 'b') & !(z > 0), 'p', k) + C(g, {'up': [-1, 0, 1]}) + np.clip(z, 0, None)",
    "y ~ . - site + hashed(site, 3) + relevel(factor(x), 1)",
]
REGRESSIONS = [
    "Surv(w / 4, w, binary) ~ g + z + strata(k) + offset(v / 9)",
    "Surv(time = w, time2 = 2 * w, event = count > 1) ~ g * k",
    "y ~ g + z + (1 + z || site) + (1 | k / x)",
]

NAMED_LEVELS = [
    "increasing(f); d > 0",
    "concave(f[c, `a`, b])",
    "decreasing(f, margin=1); e\u0301 := a - d; e\u0301 > 0",
]
TRIAL = """format = 1
correction = "sequence"
data = { file = "trial.csv" }
model = { treatment = "arm", levels = ["a", "b"], adjust = ["C(site)", "age^2"] }
labels = { y = "the score" }
tests = [
    { hypothesis = "b > a", model = { outcome = "y", family = "binomial" } },
    { hypothesis = "peak(x)", model = { formula = "y ~ smooth(x)" } },
]
"""


def mutated(text, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        start, other = rng.randrange(len(text) + 1), rng.randrange(len(text) + 1)
        new = rng.choice(["", rng.choice(PIECES), rng.choice(PIECES), text[other : other + rng.randrange(12)]])
        text = text[:start] + new + text[start + rng.choice([0, 0, 1, 1, 4]) :]
    return text


def main(seconds=30, seed=0):
    rng, failures = random.Random(seed), {}
    plain, effects = (
        ost.from_estimates(dict(zip("abcd", [0.5, 1.5, 3, 5], strict=True)), np.eye(4)),
        ost.fit_effects(study(), **MODEL),
    )
    data = study(120)
    crossed = ost.fit_linear("y ~ C(x) * k * z", data)
    linked = [ost.fit_regression("w ~ C(x) * k", data, family="gamma", link=link) for link in ("log", "inverse")]
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", ost.OrderstatWarning)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        readers = {
            "compile": (HYPOTHESES, lambda text: ost.compile_hypothesis(text, list("abcd"))),
            "test": (HYPOTHESES, lambda text: repr(plain.test(text, draws=50))),
            "factors": (
                NAMED_LEVELS,
                lambda text: ost.compile_hypothesis(text, list("abcd"), factors={"f": list("cab")}),
            ),
            "effects": (EFFECTS, lambda text: repr(effects.test(text, statistic="distance", draws=50))),
            "shapes": (SHAPES, lambda text: repr(crossed.test(text, statistic="distance", draws=50))),
            "ratios": (RATIOS, lambda text: repr(rng.choice(linked).test(text, statistic="distance", draws=50))),
            "formula": (FORMULAS, lambda text: repr(ost.fit_linear(text, data))),
            "regression": (REGRESSIONS, lambda text: repr(ost.fit_regression(text, data))),
            "anova": (FORMULAS, lambda text: ost.anova(text, data, rng.choice([1, 2, 3, 4]), hypotheses=True)),
            "plan": ([PLAN, TRIAL], lambda text: parse_plan(text.encode(), "plan.toml")),
            "table": ([CLEAN, GERMAN], lambda text: (table.write_bytes(text.encode()), ost.read_table(table))),
        }
        for name, (examples, read) in readers.items():
            deadline, count = time.monotonic() + seconds, 0
            while time.monotonic() < deadline:
                text, count = mutated(rng.choice(examples), rng), count + 1
                started = time.monotonic()
                try:
                    with contextlib.suppress(ost.OrderstatError):
                        read(text)
                except Exception as error:
                    place = [
                        frame for frame in traceback.extract_tb(error.__traceback__) if "orderstat" in frame.filename
                    ][-1]
                    failures.setdefault(f"{Path(place.filename).name}:{place.lineno}", f"{error!r} for {text!r}")
                if examples is FORMULAS and time.monotonic() - started > 3:
                    failures.setdefault(f"{name} is slow", repr(text))
            print(f"{name}: {count:,} inputs")
    for place, failure in failures.items():
        print(place, failure)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
