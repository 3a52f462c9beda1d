"""Shapes of a curve, peaks and winners: how often a false or a true claim is made without a warning."""

import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import special

import orderstat as ost

CURVES = {
    "flat": lambda x: 0 * x,
    "saturating": lambda x: 2 * (1 - np.exp(-6 * x)),
    "kink": lambda x: 2 * np.minimum(x / 0.25, 1),
    "jump": lambda x: 2.0 * (x > 0.33),
    "line": lambda x: 0.55 * x,
    "parabola": lambda x: -4 * (x - 0.5) ** 2,
}
RISE = ("increasing(x)", ("supported", "established"))
REVERSAL = ("increasing(x)", ("contradicted",))
PEAK = ("peak(x)", ("established",))
END_SLOPES = ("Slope[x, x=0.05] > 0 > Slope[x, x=0.95]", ("established",))


def normal(curve, n, rng, term="smooth(x)", x=None):
    x = rng.uniform(size=n) if x is None else x
    share = pd.Series(x).rank(pct=True)
    return ost.fit_linear(f"y ~ {term}", {"x": x, "y": curve(share if x.max() > 1 else x) + rng.normal(size=n)})


def quadratic(curve, n, rng):
    return normal(curve, n, rng, "x + I(x^2)")


def skewed_x(curve, n, rng):
    """The predictor is log-normal, with one value far beyond the others."""
    return normal(curve, n, rng, x=np.append(rng.lognormal(size=n - 1), 1e4))


def binary(curve, n, rng):
    x = rng.uniform(size=n)
    return ost.fit_regression("y ~ smooth(x)", {"x": x, "y": 1 * (rng.logistic(curve(x) - 1) > 0)}, family="binomial")


def clustered(curve, n, rng):
    """Half the variance of the predictor, and a third of the errors', lies between 40 clusters."""
    cluster = np.arange(n) % 40
    x = special.ndtr((rng.normal(size=40)[cluster] + rng.normal(size=n)) / np.sqrt(2))
    y = curve(x) + 0.7 * rng.normal(size=40)[cluster] + rng.normal(size=n)
    return ost.fit_linear("y ~ smooth(x)", {"x": x, "y": y, "cluster": cluster}, cluster="cluster")


SIZES = ((normal, 200), (skewed_x, 200), (binary, 200), (binary, 1000), (clustered, 400))
SHAPES = [
    *((fit, curve, n, claim) for fit, n in SIZES
      for curve, claim in (("flat", RISE), ("kink", PEAK), ("kink", REVERSAL), ("line", RISE), ("parabola", PEAK))),
    (normal, "jump", 3000, REVERSAL),
    (normal, "jump", 50_000, REVERSAL),
    *((quadratic, curve, n, END_SLOPES) for curve in ("saturating", "kink", "parabola") for n in (200, 3000)),
]  # fmt: skip


def groups(means, rng, sizes=6, sds=1, **options):
    group = np.repeat(np.arange(len(means)), sizes)
    y = np.array(means)[group] + np.broadcast_to(sds, len(means))[group] * rng.normal(size=len(group))
    return ost.fit_linear("y ~ C(g)", {"g": group, "y": y}, **options)


def repeated(means, rng):
    """Twelve people, whose neighbouring occasions correlate by 0.8."""
    cov = 0.8 ** np.abs(np.subtract.outer(range(5), range(5)))
    table = pd.DataFrame(rng.multivariate_normal(means, cov, 12), columns=list("01234"))
    return ost.fit_repeated(
        table.assign(id=range(12)).melt("id", var_name="g"), outcome="value", subject="id", within="g"
    )


def proportions(means, rng):
    events = rng.binomial(40, special.expit(np.array(means) - 2))
    return ost.from_counts(dict(enumerate(events)), dict.fromkeys(range(5), 40))


UNEQUAL = {"sizes": [8, 30, 15, 15, 15], "sds": [3, 1, 1, 1, 1]}
FACTORS = {
    "6 rows a group": groups,
    "unequal variances, pooled": lambda means, rng: groups(means, rng, **UNEQUAL),
    "unequal variances, HC3": lambda means, rng: groups(means, rng, **UNEQUAL, variance="HC3"),
    "repeated measures": repeated,
    "proportions of 40": proportions,
}
TOPS = {
    "all equal": ([0, 0, 0, 0, 0], "highest(g)", []),
    "two tied for the top": ([2, 2, -1, -1, -1], "highest(g)", []),
    "the second just ahead": ([1.9, 2, -1, -1, -1], "highest(g)", ["1"]),
    "no peak: a fall after a tie": ([2, 2, 2, 1, 0], "peak(g)", None),
}


def tested(fit, hypothesis):
    """The result, and whether anything warned; a refusal counts as a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return fit().test(hypothesis), bool(caught)
        except ost.OrderstatError:
            return None, True


def shape_row(fit, curve, n, claim, runs):
    hypothesis, verdicts = claim
    rng = np.random.default_rng(1)
    runs = runs // 5 if n > 10_000 else runs
    found = [tested(lambda: fit(CURVES[curve], n, rng), hypothesis) for _ in range(runs)]
    made = np.mean([not warned and result.verdict in verdicts for result, warned in found])
    is_true = curve in ("line", "parabola")
    what = {RISE: "a rise", REVERSAL: "a reversal", PEAK: "a peak", END_SLOPES: "opposite end slopes"}[claim]
    numbers = f"{'' if is_true else f'{100 * made:.1f}'} | {f'{100 * made:.1f}' if is_true else ''}"
    warned = 100 * np.mean([warned for _, warned in found])
    line = f"| {fit.__name__.replace('_', ' ')} | {n:,} | {curve} | {what} | {numbers} | {warned:.1f} |"
    print(line, flush=True)
    return line


def top_row(name, runs):
    cells = []
    for means, hypothesis, true_winners in TOPS.values():
        rng = np.random.default_rng(1)
        text = hypothesis.replace("(g)", "(group)") if name.startswith("proportions") else hypothesis
        false = missed = 0
        for _ in range(runs):
            result, warned = tested(lambda: FACTORS[name](means, rng), text)  # noqa: B023
            if not warned:
                winner = result.steps[0].clause.partition(">")[0]
                is_true = any(f"={level}]" in winner or winner.strip(" `") == level for level in true_winners or ())
                false += result.verdict == "established" and not is_true
                missed += true_winners == ["1"] and "1" not in result.candidates
        cells.append(f"{100 * false / runs:.1f}" + (f" ({100 * missed / runs:.1f})" if true_winners else ""))
    line = f"| {name} | {' | '.join(cells)} |"
    print(line, flush=True)
    return line


def shapes(runs):
    lines = joblib.Parallel()(joblib.delayed(shape_row)(*design, runs) for design in SHAPES)
    return "\n".join(["| data | rows | truth | claim | false | power | warned |", "|---" * 7 + "|", *lines])


def tops(runs):
    lines = joblib.Parallel()(joblib.delayed(top_row)(name, runs) for name in FACTORS)
    return "\n".join([f"| data | {' | '.join(TOPS)} |", "|---" * (len(TOPS) + 1) + "|", *lines])
