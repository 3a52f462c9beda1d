"""The level of each family of `fit_regression` in small samples. In truth the three groups are alike."""

import warnings
from functools import partial

import joblib
import numpy as np
import pandas as pd
from scipy import special

import orderstat as ost

ORDER = "a < b < c"


def outcome(rng, family, predictor, spread=1.0):
    """`spread` multiplies the standard deviation of what the mean does not fix."""
    shape = 2 / spread**2
    if family == "binomial":
        return rng.random(len(predictor)) < special.expit(predictor)
    if family == "ordinal":
        return np.digitize(rng.logistic(predictor, spread), [-1.5, -0.3, 0.5, 1.7])
    if family == "gaussian":
        return rng.normal(predictor, spread)
    mean = np.exp(0.8 + predictor)
    if family == "poisson":
        return rng.poisson(mean)
    amounts = rng.gamma(shape, mean / shape)
    return amounts if family == "gamma" else rng.poisson(amounts)


def independent(rng, family, sizes=(20, 20, 20), spreads=(1, 1, 1), clusters=0, **options):
    """With a covariate."""
    data = pd.DataFrame({"g": np.repeat(list("abc"), sizes), "z": rng.normal(size=sum(sizes))})
    predictor = 0.4 * data.z.to_numpy()
    if clusters:
        data["site"] = np.arange(len(data)) * clusters // len(data)
        predictor = predictor + rng.normal(0, 0.4, clusters)[data.site]
    data["y"] = outcome(rng, family, predictor, np.repeat(spreads, sizes))
    return ost.fit_regression("y ~ g + z", data, family=family, **options)


def survival(rng, sizes=(20, 20, 20), enters_late=False):
    data = pd.DataFrame({"g": np.repeat(list("abc"), sizes), "z": rng.normal(size=sum(sizes))})
    event, lost = rng.exponential(np.exp(0.4 * data.z)), rng.exponential(2.5, len(data))
    start = rng.uniform(0, 1, len(data)) if enters_late else 0
    data = data.assign(start=start, stop=start + np.minimum(event, lost), died=event < lost)
    return ost.fit_regression("Surv(start, stop, died) ~ g + z", data)


def studies(rng, between, sizes=(4, 4, 4), least_variance=0.02):
    variances = np.exp(rng.uniform(np.log(least_variance), np.log(0.2), sum(sizes)))
    effects = rng.normal(0, np.sqrt(variances + np.repeat(np.broadcast_to(between, 3), sizes)))
    return ost.fit_regression(
        "y ~ g", {"g": np.repeat(list("abc"), sizes), "y": effects, "v": variances}, sampling_variance="v"
    )


def nested_studies(rng):
    """Five studies in each group, with three effect sizes each."""
    study = np.arange(45) // 3
    variances = rng.uniform(0.02, 0.2, 45)
    effects = rng.normal(rng.normal(0, 0.25, 15)[study], np.sqrt(variances + 0.03))
    data = {"g": np.repeat(list("abc"), 15), "y": effects, "v": variances, "study": study}
    return ost.fit_regression("y ~ g + (1 | study)", data, sampling_variance="v")


def mixed(rng, terms, family="gaussian", *, people=12, within=True, slopes=0.0, items=0.0, item_slopes=0.0):
    """Everyone sees 18 items. The groups are conditions within people, or groups of people."""
    person, item = np.divmod(np.arange(18 * people), 18)
    group = (person + item * within) % 3
    predictor = 0.8 * rng.normal(size=people)[person] + slopes * rng.normal(size=(people, 3))[person, group]
    predictor += items * rng.normal(size=18)[item] + item_slopes * rng.normal(size=(18, 3))[item, group]
    is_on_log_scale = family in ("poisson", "negative-binomial", "gamma")
    y = outcome(rng, family, predictor / 2 if is_on_log_scale else predictor)
    data = {"y": y, "g": np.array(list("abc"))[group], "id": person, "item": item}
    return ost.fit_regression(f"y ~ g + {terms}", data, family=family)


def unequal_units(rng):
    unit = np.repeat(np.arange(46), 4)
    effects = rng.normal(0, np.repeat([0.5, 0.5, 1.5], [20, 20, 6]))
    data = {"g": np.repeat(list("abc"), [80, 80, 24]), "id": unit, "y": rng.normal(effects[unit])}
    return ost.fit_regression("y ~ g + (1 | id)", data)


WITH_SPREAD = ("negative-binomial", "gamma", "ordinal")
DESIGNS = {
    **{
        f"{family}, 60 rows": partial(independent, family=family)
        for family in ("binomial", "poisson", "negative-binomial", "gamma", "ordinal")
    },
    "Cox, 60 rows, 30% censored": survival,
    "the same with late entry": partial(survival, enters_late=True),
    "Cox, 100, 100 and 6 rows": partial(survival, sizes=(100, 100, 6)),
    **{
        f"{family}, 60, 40 and 15 rows, the last twice as spread": partial(
            independent, family=family, sizes=(60, 40, 15), spreads=(0.6, 0.6, 1.2)
        )
        for family in WITH_SPREAD
    },
    **{
        f"{family}, 15 clusters, CR2": partial(
            independent, family=family, sizes=(50, 50, 50), clusters=15, cluster="site", variance="CR2"
        )
        for family in WITH_SPREAD
    },
    "meta-regression, 12 studies": partial(studies, between=0.1),
    "the same, no variance between them": partial(studies, between=0),
    "meta-regression, 9 studies of very unequal size": partial(
        studies, between=0.04, sizes=(3, 3, 3), least_variance=0.001
    ),
    "meta-regression, the smallest group most heterogeneous": partial(studies, between=(0, 0, 0.16), sizes=(20, 10, 4)),
    "meta-regression, three effect sizes from each of 15 studies": nested_studies,
    "mixed, a small group of more varied units": unequal_units,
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
    "binomial mixed, 6 people in three groups": partial(
        mixed, terms="(1 | id)", family="binomial", people=6, within=False
    ),
    **{
        f"{family} mixed, 12 people in three groups": partial(mixed, terms="(1 | id)", family=family, within=False)
        for family in ("poisson", *WITH_SPREAD)
    },
    "ordinal mixed, 12 people by 18 items": partial(mixed, terms="(1 | id) + (1 | item)", family="ordinal", items=0.5),
}
SIMULATED = {
    **{
        f"null simulation: {family}, 24 rows": partial(independent, family=family, sizes=(8, 8, 8))
        for family in WITH_SPREAD
    },
    "null simulation: Cox, 100, 100 and 6 rows": partial(survival, sizes=(100, 100, 6)),
}


def rates(name, replications):
    """Percentages: type A, type B, the worse of the two without a warning, warnings, and refusals."""
    found = []
    for seed in range(replications):
        with warnings.catch_warnings(action="ignore"):
            try:
                fit = (DESIGNS | SIMULATED)[name](np.random.default_rng(seed))
                options = {"method": "null-simulation", "draws": 199, "rng": seed} if name in SIMULATED else {}
                result = fit.test(ORDER, **options)
            except ost.OrderstatError:
                continue
        found.append([result.type_a.pvalue <= 0.05, result.type_b.pvalue <= 0.05, bool(result.cautions)])
    rejects, warned = np.split(np.array(found), [2], axis=1)
    unwarned = (rejects & ~warned).mean(axis=0).max()
    return 100 * np.array([*rejects.mean(axis=0), unwarned, warned.mean(), 1 - len(found) / replications])


def replications_of(name):
    return 500 if name in SIMULATED else 3000 if partial(DESIGNS[name]).func is studies else 1000


def markdown(names=(*DESIGNS, *SIMULATED)):
    header = ["model and data", "type A", "type B", "without a warning", "runs that warn", "refused"]
    found = joblib.Parallel()(joblib.delayed(rates)(name, replications_of(name)) for name in names)
    rows = [[name, *(f"{rate:.1f}" for rate in percentages)] for name, percentages in zip(names, found, strict=True)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows])
