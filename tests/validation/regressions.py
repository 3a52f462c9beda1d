"""The level of each family of `fit_regression` in small samples. In truth the three groups are alike."""

import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
from scipy import special

import orderstat as ost

ORDER = "a < b < c"


def independent(rng, family, **options):
    """60 rows, with a covariate."""
    data = pd.DataFrame({"g": np.repeat(list("abc"), 20), "z": rng.normal(size=60)})
    predictor = 0.4 * data.z
    mean = np.exp(1 + predictor)
    data["y"] = {
        "binomial": rng.random(60) < special.expit(predictor - 0.4),
        "poisson": rng.poisson(mean),
        "negative-binomial": rng.negative_binomial(2, 2 / (2 + mean)),
        "gamma": rng.gamma(2, mean),
        "ordinal": np.digitize(predictor + rng.logistic(size=60), [-1.5, -0.3, 0.5, 1.7]),
    }[family]
    return ost.fit_regression("y ~ g + z", data, family=family, **options)


def survival(rng):
    data = pd.DataFrame({"g": np.repeat(list("abc"), 20), "z": rng.normal(size=60)})
    event, lost = rng.exponential(np.exp(0.4 * data.z)), rng.exponential(2.5, 60)
    return ost.fit_regression("Surv(t, d) ~ g + z", data.assign(t=np.minimum(event, lost), d=event < lost))


def studies(rng, between):
    variances = rng.uniform(0.02, 0.2, 12)
    data = {"g": np.repeat(list("abc"), 4), "y": rng.normal(0, np.sqrt(variances + between)), "v": variances}
    return ost.fit_regression("y ~ g", data, sampling_variance="v")


def mixed(rng, terms, family="gaussian", *, people=12, within=True, slopes=0.0, items=0.0, item_slopes=0.0):
    """Everyone sees 18 items. The groups are conditions within people, or groups of people."""
    person, item = np.divmod(np.arange(18 * people), 18)
    group = (person + item * within) % 3
    predictor = 0.8 * rng.normal(size=people)[person] + slopes * rng.normal(size=(people, 3))[person, group]
    predictor += items * rng.normal(size=18)[item] + item_slopes * rng.normal(size=(18, 3))[item, group]
    y = {
        "gaussian": rng.normal(predictor),
        "binomial": rng.random(len(item)) < special.expit(predictor),
        "poisson": rng.poisson(np.exp(0.5 + predictor / 2)),
    }[family]
    data = {"y": y, "g": np.array(list("abc"))[group], "id": person, "item": item}
    return ost.fit_regression(f"y ~ g + {terms}", data, family=family)


DESIGNS = {
    **{
        f"{family}, 60 rows": partial(independent, family=family)
        for family in ("binomial", "poisson", "negative-binomial", "gamma", "ordinal")
    },
    "Cox, 60 rows, 30% censored": survival,
    "meta-regression, 12 studies": partial(studies, between=0.1),
    "the same, no variance between them": partial(studies, between=0),
    "mixed, 12 people in three groups": partial(mixed, terms="(1 | id)", within=False),
    "mixed, 12 people in all conditions": partial(mixed, terms="(1 | id)"),
    "the same with random slopes": partial(mixed, terms="(g | id)", slopes=0.4),
    "the same, crossed with items": partial(mixed, terms="(g | id) + (1 | item)", slopes=0.4, items=0.5),
    "the slopes left out": partial(mixed, terms="(1 | id)", slopes=0.5),
    "small slopes left out": partial(mixed, terms="(1 | id)", slopes=0.25),
    "slopes of people and of items left out": partial(
        mixed, terms="(1 | id) + (1 | item)", slopes=0.4, items=0.5, item_slopes=0.4
    ),
    "binomial mixed, 12 people in three groups": partial(mixed, terms="(1 | id)", family="binomial", within=False),
    "binomial mixed, 12 people in all conditions": partial(mixed, terms="(1 | id)", family="binomial"),
    "the same, slopes left out": partial(mixed, terms="(1 | id)", family="binomial", slopes=0.8),
    "Poisson mixed, 12 people in three groups": partial(mixed, terms="(1 | id)", family="poisson", within=False),
}


def rates(name, replications):
    """Percentages: type A, type B, the worse of the two without a warning, warnings, and refusals."""
    found = []
    for seed in range(replications):
        with warnings.catch_warnings(action="ignore"):
            try:
                result = DESIGNS[name](np.random.default_rng(seed)).test(ORDER)
            except ost.OrderstatError:
                continue
        found.append([result.type_a.pvalue <= 0.05, result.type_b.pvalue <= 0.05, bool(result.cautions)])
    rejects, warned = np.split(np.array(found), [2], axis=1)
    unwarned = (rejects & ~warned).mean(axis=0).max()
    return 100 * np.array([*rejects.mean(axis=0), unwarned, warned.mean(), 1 - len(found) / replications])


def replications_of(name):
    """Fewer for the slowest fits, and more for the quickest."""
    design = partial(DESIGNS[name])  # which flattens one that is partial already
    is_slow = design.func is mixed and ("family" in design.keywords or "(g | id)" in design.keywords["terms"])
    return 500 if is_slow else 5000 if design.func is studies else 1000


def markdown(names=DESIGNS):
    header = ["model and data", "type A", "type B", "without a warning", "runs that warn", "refused"]
    found = joblib.Parallel()(joblib.delayed(rates)(name, replications_of(name)) for name in names)
    rows = [[name, *(f"{rate:.1f}" for rate in own)] for name, own in zip(names, found, strict=True)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows])
