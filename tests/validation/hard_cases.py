"""Small, clustered and sparse samples under a true null. Each case simulates one study and says which tests erred."""

import warnings
from functools import partial
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import orderstat as ost
from orderstat.errors import quietly

ORDER = "AE20 > AE10 > 0"
LETTERS = np.array(list("abcdef"))


def errs(result, parts="AB"):
    return {part: getattr(result, f"type_{part.lower()}").pvalue <= 0.05 for part in parts}


def clustered(rng, per_arm, icc=0.1):
    """Cluster sizes are lognormal around 20. The category and covariate vary between and within clusters."""
    arm = np.repeat(np.arange(len(per_arm)), per_arm)
    cluster = np.repeat(
        np.arange(len(arm)), np.maximum(rng.lognormal(np.log(20), 0.8, len(arm)).round(), 3).astype(int)
    )

    def varying(share):
        return np.sqrt(share) * rng.normal(size=len(arm))[cluster] + np.sqrt(1 - share) * rng.normal(size=len(cluster))

    columns = {"y": varying(icc), "z": varying(0.2), "binary": (varying(1.6 * icc) > special.ndtri(0.6)) * 1}
    return pd.DataFrame({"x": arm[cluster], "g": LETTERS[arm[cluster]], "cluster": cluster, **columns})


def clusters_linear(per_arm, rng, **options):
    fit = ost.fit_linear("y ~ g", clustered(rng, per_arm), cluster="cluster")
    return errs(fit.test(" < ".join(LETTERS[: len(per_arm)]), rng=rng, **options))


def clusters_adjusted(per_arm, rng, **options):
    data = clustered(rng, per_arm, icc=0.25)
    fit = ost.fit_linear("y ~ g + exp(z)", data, cluster="cluster")
    return errs(fit.test("a < b", rng=rng, **options))


def clusters_stochastic(per_arm, rng, **options):
    data = clustered(rng, per_arm)
    data["y"] += 0.4 * data.x * data.z
    fit = ost.fit_effects(data, outcome="y", treatment="x", continuous=["z"], cluster="cluster")
    return errs(fit.test(ORDER, rng=rng, **options))


def clusters_binary(per_arm, rng):
    fit = ost.fit_effects(
        clustered(rng, per_arm), outcome="binary", treatment="x", family="binomial", cluster="cluster"
    )
    return errs(fit.test(ORDER))


def people_as_clusters(rng):
    y = rng.normal(size=(12, 1)) + rng.normal(size=(12, 6))
    data = {"y": y.ravel(), "time": np.tile(LETTERS, 12), "person": np.repeat(np.arange(12), 6)}
    return errs(ost.fit_linear("y ~ time", data, cluster="person").test("a < b < c < d < e < f"))


def weighted(n, rng, family="gaussian"):
    y = rng.normal(size=n) if family == "gaussian" else rng.binomial(1, 0.4, n)
    data = {"x": np.arange(n) % 3, "y": y, "w": rng.lognormal(size=n)}
    return errs(ost.fit_effects(data, outcome="y", treatment="x", family=family, sample_weights="w").test(ORDER))


def unequal_groups(family, sizes, mean, hypothesis, rng):
    x = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.binomial(1, mean, len(x)) if family == "binomial" else rng.poisson(mean, len(x))
    result = ost.fit_effects({"x": x, "y": y}, outcome="y", treatment="x", family=family).test(hypothesis)
    return {"established": result.verdict == "established"} if len(sizes) == 2 else errs(result)


def overdispersed(ratio, rng):
    y = rng.negative_binomial(3 / (ratio - 1), 1 / ratio, 36) if ratio > 1 else rng.poisson(3, 36)
    fit = ost.fit_effects({"x": np.arange(36) % 3, "y": y}, outcome="y", treatment="x", family="poisson")
    return errs(fit.test(ORDER))


def mixed(rng):
    fitted = smf.mixedlm("y ~ g", clustered(rng, [3, 3, 3], icc=0.3), groups="cluster").fit()
    return errs(ost.from_statsmodels(fitted).test("a < b < c"))


def gee(per_arm, rng):
    fitted = sm.GEE.from_formula("y ~ g", "cluster", clustered(rng, per_arm)).fit()
    return errs(ost.from_statsmodels(fitted).test("a < b < c"))


def ratio(rng):
    fit = ost.from_estimates({"a": rng.normal(10), "b": rng.normal(5)}, np.eye(2))
    return {"established": fit.test("a/b < 2").verdict == "established"}


def exponential(rng):
    fit = ost.from_estimates({"a": rng.normal(np.log(2), 0.3)}, [[0.09]])
    return {"established": fit.test("exp(a) < 2").verdict == "established"}


def effect_size(n, rng):
    x = np.repeat([0, 1], n)
    row = ost.fit_effects({"x": x, "y": x + rng.exponential(size=2 * n)}, outcome="y", treatment="x").estimate("ES10")
    return {"interval misses": not row.lower.item() <= 1 <= row.upper.item()}


def heteroscedastic(rng):
    x = np.repeat([0, 1, 2], [15, 60, 60])
    fit = ost.fit_linear("y ~ g", {"g": LETTERS[x], "y": rng.normal(size=len(x)) * np.where(x == 0, 2.5, 1)})
    return errs(fit.test("a < b < c"))


def unequal_arms(rng):
    cluster = np.repeat(np.arange(30), 20)
    data = {"x": (cluster < 6) * 1, "cluster": cluster, "y": rng.binomial(1, rng.beta(1, 9, 30)[cluster])}
    fit = ost.fit_effects(data, outcome="y", treatment="x", family="binomial", cluster="cluster")
    return errs(fit.test("AE10 < 0"), "A")


class Case(NamedTuple):
    study: object
    advice: str = "nothing"
    warns: bool = False
    """The level is not held, and a warning has to say so."""


WILD = {"errors": "wild", "draws": 199}
CASES = {
    "4/4/4 unequal clusters": Case(partial(clusters_linear, [4, 4, 4])),
    "7/7/6 unequal clusters": Case(partial(clusters_linear, [7, 7, 6])),
    "10/10/10/10 unequal clusters": Case(partial(clusters_linear, [10] * 4)),
    "2/2/2 unequal clusters": Case(partial(clusters_linear, [2, 2, 2]), "get more clusters: there is little power"),
    "4/4/4 clusters, an interaction with a random covariate": Case(partial(clusters_stochastic, [4, 4, 4])),
    "4/4/4 clusters, binary outcome": Case(partial(clusters_binary, [4, 4, 4])),
    '4/4/4 clusters, `errors="wild"`': Case(partial(clusters_linear, [4, 4, 4], **WILD)),
    "the same with that interaction": Case(partial(clusters_stochastic, [4, 4, 4], **WILD)),
    '3/3 clusters, `errors="wild"`': Case(partial(clusters_linear, [3, 3], **WILD), "leave `errors` out", warns=True),
    '2 against 28 clusters, `errors="wild"`': Case(partial(clusters_adjusted, [2, 28], **WILD)),
    "6 against 24 clusters, rare binary outcome": Case(unequal_arms, "heed the warning: halve `alpha`", warns=True),
    "12 people at 6 times, as clusters": Case(people_as_clusters),
    "lognormal sampling weights, N = 90": Case(partial(weighted, 90)),
    "the same, binary outcome": Case(partial(weighted, 90, family="binomial")),
    "binary, groups of 200 and 30, p = .15": Case(partial(unequal_groups, "binomial", [200, 30], 0.15, "AE10 < 0")),
    "the same, the other direction": Case(partial(unequal_groups, "binomial", [200, 30], 0.15, "AE10 > 0")),
    "binary, groups of 30, 60 and 120, p = .2": Case(partial(unequal_groups, "binomial", [30, 60, 120], 0.2, ORDER)),
    "counts, groups of 200 and 30, mean 0.3": Case(partial(unequal_groups, "poisson", [200, 30], 0.3, "AE10 < 0")),
    "counts, three groups of 12, Poisson": Case(partial(overdispersed, 1)),
    "the same, variance 1.3 times the mean": Case(partial(overdispersed, 1.3)),
    "the same, variance 1.75 times the mean": Case(partial(overdispersed, 1.75)),
    "MixedLM, nine groups, an effect between them": Case(mixed),
    "GEE, 7/7/6 unequal clusters": Case(partial(gee, [7, 7, 6]), "heed the warning: use `cluster=`", warns=True),
    "`a/b < 2`, with `b` five errors from 0": Case(ratio),
    "`exp(a) < 2`, with an error of 0.3": Case(exponential),
    "`ES10` = 1, exponential errors, 500 a group": Case(partial(effect_size, 500)),
    "the same, 50 a group": Case(partial(effect_size, 50)),
    "`fit_linear`, a small group with 2.5 times the SD": Case(
        heteroscedastic, 'heed the warning: use `"HC3"`', warns=True
    ),
}


def _block(study, seeds):
    rows = []
    for seed in seeds:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                row = study(np.random.default_rng([14, seed]))
            except (ost.OrderstatError, np.linalg.LinAlgError) as error:
                if not isinstance(error, ost.OrderstatError) and study is not mixed:  # statsmodels' own failure
                    raise
                row = {"refused": True}
        rows.append({**row, "warned": any(issubclass(each.category, ost.OrderstatWarning) for each in caught)})
    return rows


def rates(case, replications):
    """Percentages: of each kind of error among the studies that were analysed, and of warnings and refusals."""
    blocks = np.array_split(np.arange(replications), 8)
    found = joblib.Parallel()(joblib.delayed(_block)(case.study, seeds) for seeds in blocks)
    table = pd.DataFrame([row for block in found for row in block], dtype=float)
    refused = table.pop("refused").notna() if "refused" in table else pd.Series(False, table.index)
    return {**(100 * table[~refused].mean()), "refused": 100 * refused.mean()}


def rules_out(case, rate, most=1000):
    """Wald's sequential test: simulate until each kind of error is five times as likely at 5% as at this rate.

    A test that errs at this rate gets there at most one time in five, and one that errs more often hardly ever.
    """
    log_ratios, cleared, refused = {}, set(), 0
    for seed in range(most):
        with quietly():  # second opinions take long, and change no rate
            (row,) = _block(case.study, [seed])
        refused += row.pop("refused", False)
        del row["warned"]
        for kind, erred in row.items():
            log_ratios[kind] = log_ratios.get(kind, 0) + np.log(0.05 / rate if erred else 0.95 / (1 - rate))
        cleared |= {kind for kind, log_ratio in log_ratios.items() if log_ratio >= np.log(5)}
        if cleared and cleared == set(log_ratios) and refused < 0.04 * (seed + 1):
            return True
    return False


def markdown(replications, cases=CASES):
    lines = ["| situation | the default's rate | warned, refused | what to do |", "|---|---|---|---|"]
    for name, case in cases.items():
        found = rates(case, replications)
        others = ", ".join(f"{found.pop(key):.0f}" for key in ("warned", "refused"))
        errors = ", ".join(f"{key} {rate:.1f}" for key, rate in found.items())
        lines.append(f"| {name} | {errors} | {others} | {case.advice} |")
    return "\n".join(lines)
