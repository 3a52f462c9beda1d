"""Random hard data sets, fitted by orderstat and by R: steep effects, rare events, lopsided groups and wild units."""

import json
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from scipy import special

import orderstat as ost
from orderstat.estimation.mixed import laplace, normal, search


def _outcomes(rng, predictor):
    count = len(predictor)
    shape = rng.choice([0.5, 2, 20])
    trials = rng.integers(2, 30, count)
    event, lost = rng.exponential(np.exp(-predictor)), rng.exponential(rng.choice([0.3, 3]), count)
    time = np.minimum(event, lost)
    time = np.ceil(5 * time / np.median(time)) if rng.random() < 0.5 else np.argsort(np.argsort(time)) + 1.0
    return {
        "normal": rng.normal(predictor) * 10.0 ** rng.integers(-4, 5),
        "binary": 1 * (rng.logistic(predictor) > 0),
        "yes": (yes := rng.binomial(trials, special.expit(predictor))),
        "no": trials - yes,
        "count": rng.poisson(np.exp(np.minimum(predictor + 1, 12))),
        "wide": rng.poisson(np.exp(np.minimum(predictor + 1, 12)) * rng.gamma(shape, 1 / shape, count)),
        "amount": rng.gamma(shape, np.exp(predictor / 2)),
        "rating": np.digitize(rng.logistic(predictor), [-2, -0.5, 0.3, 2]),
        "entry": np.floor(time * rng.random(count)) * (rng.random(count) < 0.5),
        "time": time,
        "died": 1 * (event < lost),
        "v": (variances := np.exp(rng.uniform(-6, 0, count))),
        "effect": rng.normal(predictor, np.sqrt(variances + rng.choice([0, 0.3]))),
    }


def _fixed_part(rng, group):
    x = rng.normal(size=len(group)) if rng.random() < 0.5 else rng.lognormal(size=len(group)) - 1
    predictor = rng.choice([0, -2.5]) + rng.normal(0, rng.choice([0.3, 1.5]), 3)[group] + rng.choice([0.2, 0.8]) * x
    return {"g": np.array(list("abc"))[group], "x": x * 10.0 ** rng.integers(-3, 4)}, predictor


def independent(rng, count=None):
    group = rng.choice(3, count or rng.choice([40, 150, 600]), p=[0.6, 0.25, 0.15])
    group[:6] = [0, 0, 1, 1, 2, 2]
    columns, predictor = _fixed_part(rng, group)
    return pd.DataFrame({**columns, "site": rng.integers(4, size=len(group)), **_outcomes(rng, predictor)}), ""


def with_units(rng):
    """Standard deviations up to 4; a random slope or crossed items in two thirds of the data sets."""
    people, items = rng.choice([12, 30, 80]), rng.choice([4, 10])
    person, item = np.divmod(np.arange(people * items), items)
    columns, predictor = _fixed_part(rng, person % 3 if rng.random() < 0.5 else (person + item) % 3)
    predictor += rng.normal(0, rng.choice([0, 0.5, 1.5, 4]), people)[person]
    visit = item / items - 0.5
    terms = str(rng.choice(["(1 | id)", "(1 + visit | id)", "(1 | id) + (1 | item)"]))
    if "visit" in terms:
        predictor += rng.normal(0, rng.choice([0.3, 2]), people)[person] * visit
    if "item" in terms:
        predictor += rng.normal(0, rng.choice([0.3, 1.5]), items)[item]
    data = pd.DataFrame({**columns, "id": person, "item": item, "visit": visit, **_outcomes(rng, predictor)})
    return data[rng.random(len(data)) < 0.9], f" + {terms}"


def _model(draw, left, peer, right="", **options):
    return {"draw": draw, "formula": f"{left} ~ g + x{right}", "peer": peer, "options": options}


MODELS = {
    **{
        f"binomial, {link}": _model(
            independent, "cbind(yes, no)", "glm", family="binomial", link=link, variance="pooled"
        )
        for link in ("logit", "probit", "cloglog")
    },
    "Poisson": _model(independent, "count", "glm", family="poisson", link="log", variance="pooled"),
    "negative binomial": _model(independent, "wide", "glm.nb", family="negative-binomial"),
    **{
        f"gamma, {link}": _model(independent, "amount", "glm", family="gamma", link=link) for link in ("log", "inverse")
    },
    **{
        f"ordinal, {link}": _model(independent, "rating", "clm", family="ordinal", link=link)
        for link in ("logit", "probit")
    },
    "Cox": _model(independent, "Surv(time, died)", "coxph"),
    "Cox, late entry and strata": _model(independent, "Surv(entry, time, died)", "coxph", " + strata(site)"),
    "meta-regression": _model(lambda rng: independent(rng, 15), "effect", "rma", sampling_variance="v"),
    "linear mixed": _model(with_units, "normal", "lmer"),
    "binary mixed": _model(with_units, "binary", "glmmTMB", family="binomial", link="logit"),
    "binomial mixed, probit": _model(with_units, "cbind(yes, no)", "glmmTMB", family="binomial", link="probit"),
    "Poisson mixed": _model(with_units, "count", "glmmTMB", family="poisson", link="log"),
    "negative binomial mixed": _model(with_units, "wide", "glmmTMB", family="negative-binomial"),
    "gamma mixed": _model(with_units, "amount", "glmmTMB", family="gamma", link="log"),
    "ordinal mixed": _model(with_units, "rating", "clmm", family="ordinal", link="logit"),
}


def ours(formula, data, options):
    """The log-likelihood and the contrast of the last group with the first; `None` under separation."""
    minima = []

    def keeping(*arguments):
        minima.append(search.minimum(*arguments))
        return minima[-1]

    with mock.patch.object(laplace, "minimum", keeping), mock.patch.object(normal, "minimum", keeping):
        try:
            fit = ost.fit_regression(formula, data, **options)
        except ost.OrderstatError as error:
            has_no_estimates = any(words in str(error) for words in ("separation", "is the same in all", "no event"))
            return None if has_no_estimates else {"loglik": -np.inf}
    if fit._model.estimates.likelihood.at_infinity is not None or fit._model.gaps is not None:
        return None
    estimates = fit._model.estimates
    loglik = (
        -minima[-1].loss if minima else estimates.likelihood.function.evaluate(estimates.theta, np.zeros(1, int))[0][0]
    )
    # R gives the coefficient. Under an inverse link, the labels' difference `c - a` has the opposite sign.
    return {"loglik": loglik, **fit.estimate("g[T.c]").iloc[0]}


def pairs(name, count):
    """For each data set with finite estimates: its seed, our fit and R's."""
    model = MODELS[name]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        found, jobs = [], []
        for seed in range(count):
            data, random_terms = model["draw"](np.random.default_rng(seed))
            formula = model["formula"] + random_terms
            if (fit := ours(formula, data, model["options"])) is not None:
                data.to_csv(Path(folder, f"{seed}.csv"), index=False)
                found.append((seed, fit))
                jobs.append({"seed": seed, "formula": formula, "peer": model["peer"], **model["options"]})
        Path(folder, "jobs.json").write_text(json.dumps(jobs))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True, capture_output=True)
        theirs = pd.read_csv(Path(folder, "fits.csv")).to_dict("records")
    return [(seed, fit, peer) for (seed, fit), peer in zip(found, theirs, strict=True)]


def row(name, count):
    found = pairs(name, count)
    both = [(fit, peer) for _, fit, peer in found if np.isfinite(fit["loglik"] + peer["loglik"])]
    same = [(fit, peer) for fit, peer in both if abs(fit["loglik"] - peer["loglik"]) < 1e-3 and peer["se"] > 0]
    ratios = [fit["se"] / peer["se"] for fit, peer in same]
    return [
        name,
        MODELS[name]["peer"],
        len(found),
        sum(np.isfinite(fit["loglik"]) for _, fit, _ in found),
        sum(np.isfinite(peer["loglik"]) for _, _, peer in found),
        sum(fit["loglik"] > peer["loglik"] + 0.01 for fit, peer in both),
        sum(fit["loglik"] < peer["loglik"] - 0.01 for fit, peer in both),
        f"{max(abs(fit['estimate'] - peer['estimate']) / peer['se'] for fit, peer in same):.3f}",
        f"{min(ratios):.2f} to {max(ratios):.2f}",
    ]


def markdown(count):
    packages = ("jsonlite", "lme4", "glmmTMB", "ordinal", "survival", "MASS", "metafor")
    loading = ["Rscript", "-e", "; ".join(f"library({name})" for name in packages)]
    if not shutil.which("Rscript") or subprocess.run(loading, capture_output=True).returncode:
        raise SystemExit(f"This table needs R, with {', '.join(packages)}.")
    header = [
        "model",
        "R",
        "data sets",
        "we fit",
        "R fits",
        "ours higher",
        "ours lower",
        "largest gap",
        "ratio of errors",
    ]
    rows = joblib.Parallel()(joblib.delayed(row)(name, count) for name in MODELS)
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in [header, ["---"] * len(header), *rows])
