"""Repeated measures, correlations, counts, rates, imputations and ranks, under a true null and at small sizes."""

from functools import partial

import numpy as np
import pandas as pd

import orderstat as ost
from tests.validation.hard_cases import LETTERS, ORDER, Case, errs


def occasions(rng, people, count, correlation=0.7):
    """Correlations fall with the distance in time, and the standard deviation doubles."""
    times = np.arange(count)
    sd = np.linspace(1, 2, count)
    cov = correlation ** np.abs(times[:, None] - times) * np.outer(sd, sd)
    return pd.DataFrame(rng.multivariate_normal(np.zeros(count), cov, people), columns=LETTERS[:count])


def repeated(people, count, rng):
    return errs(
        ost.fit_repeated(occasions(rng, people, count), outcome=LETTERS[:count]).test(" < ".join(LETTERS[:count]))
    )


def repeated_groups(groups, rng):
    data = occasions(rng, 8 * groups, 4).assign(g=np.repeat(list("uvw")[:groups], 8))
    text = "; ".join(" < ".join(f"{t}[{g}] - {t}[u]" for t in "abcd") for g in "vw"[: groups - 1])
    return errs(ost.fit_repeated(data, outcome=list("abcd"), between=["g"]).test(text))


def repeated_in_each(groups, people, rng):
    data = occasions(rng, groups * people, 4).assign(g=np.repeat(list("uvwx")[:groups], people))
    return errs(ost.fit_repeated(data, outcome=list("abcd"), between=["g"]).test("a < b < c < d for each g"))


def repeated_incomplete(people, rng):
    """The chance of missing a later occasion rises with the first value."""
    data = occasions(rng, people, 4)
    data[list("bcd")] = data[list("bcd")].mask(rng.random((people, 3)) < np.where(data[["a"]] > 0, 0.4, 0.2))
    return errs(ost.fit_repeated(data, outcome=list("abcd"), missing="fiml").test("a < b < c < d"))


def correlations(n, variance, rng, df=np.inf):
    cov = np.array([[1, 0.4, 0.4, 0.4], [0.4, 1, 0.6, 0.2], [0.4, 0.6, 1, 0.3], [0.4, 0.2, 0.3, 1]])
    rows = rng.multivariate_normal(np.zeros(4), cov, n) / (1 if np.isinf(df) else np.sqrt(rng.chisquare(df, (n, 1))))
    fit = ost.fit_correlations(pd.DataFrame(rows, columns=list("yabc")), list("yabc"), variance=variance)
    return errs(fit.test("r[y, a] < r[y, b] < r[y, c]"))


def correlations_by_group(rng):
    x, noise, control = rng.normal(size=(3, 90))
    data = {"x": x + control, "y": x + noise + control, "z": control, "g": np.tile(LETTERS[:3], 30)}
    return errs(
        ost.fit_correlations(data, ["x", "y"], by="g", controls=["z"]).test("r[x, y, a] < r[x, y, b] < r[x, y, c]")
    )


def proportions(sizes, rng):
    labels = LETTERS[: len(sizes)]
    fit = ost.from_counts(pd.Series(rng.binomial(sizes, 0.25), labels), pd.Series(sizes, labels))
    return errs(fit.test(" < ".join(labels)))


def rates(rng):
    x = np.arange(45) % 3
    years = rng.uniform(0.3, 1.7, 45) * (1 + x / 2)
    data = {"x": x, "years": years, "y": rng.poisson(years)}
    return errs(ost.fit_effects(data, outcome="y", treatment="x", family="poisson", exposure="years").test(ORDER))


def imputed(rng, x, y, count=5):
    """30% of the outcomes are removed, and drawn from their posterior under the regression on `x`."""
    absent = rng.random(len(y)) < 0.3
    estimate, squares = np.linalg.lstsq(x[~absent], y[~absent], rcond=None)[:2]
    factor = np.linalg.inv(np.linalg.qr(x[~absent], mode="r"))
    for _ in range(count):
        sd = np.sqrt(squares[0] / rng.chisquare((~absent).sum() - x.shape[1]))
        drawn = estimate + sd * factor @ rng.normal(size=len(estimate))
        yield np.where(absent, x @ drawn + sd * rng.normal(size=len(y)), y)


def pooled_means(groups, rng):
    x = np.arange(20 * groups) % groups
    sets = imputed(rng, np.eye(groups)[x], rng.normal(size=len(x)))
    fits = [ost.fit_effects({"x": x, "y": y}, outcome="y", treatment="x") for y in sets]
    return errs(ost.pool(fits).test(" < ".join(f"AdjM{level}" for level in range(groups))))


def pooled_effects(rng):
    x = rng.integers(3, size=90)
    z = rng.normal(size=90)
    sets = imputed(rng, np.hstack([np.eye(3)[x], np.eye(3)[x] * z[:, None]]), 0.5 * x * z + rng.normal(size=90))
    fits = [ost.fit_effects({"x": x, "y": y, "z": z}, outcome="y", treatment="x", continuous=["z"]) for y in sets]
    return errs(ost.pool(fits).test(ORDER))


def standardized(variance, rng):
    a, b, c, noise = rng.normal(size=(4, 40))
    fit = ost.fit_linear(
        "y ~ a + b + c", {"a": a, "b": 5 * b, "c": c / 5, "y": a + b + c + 2 * noise}, variance=variance
    )
    return errs(fit.test("Std[a] < Std[b] < Std[c]"))


def cauchy(formula, options, rng):
    data = {"g": np.repeat(LETTERS[:3], [6, 10, 14]), "y": rng.standard_cauchy(30)}
    return errs(ost.fit_linear(formula, data).test("a < b < c", rng=rng, **options))


CASES = {
    "12 people at 6 times": Case(partial(repeated, 12, 6)),
    "two groups of 8 at 4 times, their changes compared": Case(partial(repeated_groups, 2)),
    "three groups of 8, the same": Case(partial(repeated_groups, 3)),
    "four groups of 3 at 4 times, a rise in each": Case(partial(repeated_in_each, 4, 3)),
    "30 people at 4 times, 30% of later values missing, FIML": Case(partial(repeated_incomplete, 30)),
    "three dependent correlations, N = 30": Case(partial(correlations, 30, "normal")),
    "the same, robust": Case(partial(correlations, 30, "robust")),
    "the same, robust, multivariate t on 6 df": Case(partial(correlations, 30, "robust", df=6)),
    "a partial correlation in three groups of 30": Case(correlations_by_group),
    "proportions of .25, three groups of 15": Case(partial(proportions, [15] * 3)),
    "the same, groups of 15, 30 and 100": Case(partial(proportions, [15, 30, 100])),
    "the same, groups of 100, 30 and 15": Case(partial(proportions, [100, 30, 15])),
    "rates, three groups of 15 with unequal exposure": Case(rates),
    "5 imputations of 30%, three groups of 20": Case(partial(pooled_means, 3)),
    "the same, six groups": Case(partial(pooled_means, 6)),
    "the same, stochastic effects with an interaction, N = 90": Case(pooled_effects),
    "three standardized coefficients, N = 40": Case(partial(standardized, "pooled")),
    "the same, HC3": Case(partial(standardized, "HC3")),
    "Cauchy errors, groups of 6, 10 and 14, `rank(y)`": Case(partial(cauchy, "rank(y) ~ g", {})),
    "the same, `y` with 199 permutations": Case(partial(cauchy, "y ~ g", {"errors": "permutation", "draws": 199})),
}
