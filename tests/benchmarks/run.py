"""Speed and memory beside the peers, in one run. Prints the table of docs/performance.md."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import quadprog
import statsmodels.api as sm
import statsmodels.formula.api as smf

import orderstat as ost
from tests.benchmarks import analyses, regressions
from tests.benchmarks.curves import curves
from tests.benchmarks.planning import regressions as planned_regressions
from tests.benchmarks.reading import reading
from tests.benchmarks.timing import alternating, best, duration, peak_memory, row
from tests.helpers import SHARED, random_cov

ORDER = "AE30 > AE20 > AE10 > 0"
GROUPS = ["No", "Physical", "Behavioral", "Both"]
COVARIANCES = {size: random_cov(np.random.default_rng(size), size) for size in (3, 8, 10, 12)}


def clean_anger():
    """Simulated in the shape of the anger data, with equal spread."""
    population = ost.Population(dict(zip(GROUPS, [-1, 1, 3, 4], strict=True)), 2, slopes={"Age": 0.1})
    return population.draw(40, rng=1).rename(columns={"x": "Group", "y": "Anger"})


def inputs():
    if SHARED.is_dir():
        return pd.read_csv(SHARED / "data" / "anger.csv"), pd.read_csv(SHARED / "data" / "mdrs2016.csv")
    print("The reference data are absent: anger is simulated in the same shape, and the latent rows are left out.")
    return clean_anger(), None


def time_peers(anger, latent):
    if not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        tables = {"anger": anger, "latent": latent, **{f"cov{q}": pd.DataFrame(cov) for q, cov in COVARIANCES.items()}}
        for name, table in (tables | analyses.tables() | regressions.tables()).items():
            if table is not None:
                table.to_csv(Path(folder, f"{name}.csv"), index=False)
        run = subprocess.run(
            ["Rscript", Path(__file__).with_name("peers.R"), folder], stdout=subprocess.PIPE, text=True, check=True
        )
    lines = [line.split() for line in run.stdout.splitlines() if line.startswith(("TIME", "VERSION"))]
    print("Peers:", ", ".join(" ".join(rest) for kind, *rest in lines if kind == "VERSION") or "none")
    return {name: float(value) for kind, name, value in lines if kind == "TIME"}


def quadprog_per_draw(cov):
    precision, identity, zeros = np.linalg.inv(cov), np.eye(len(cov)), np.zeros(len(cov))
    draws = np.random.default_rng(0).multivariate_normal(zeros, precision, 5000)
    return best(lambda: [quadprog.solve_qp(precision, draw, identity, zeros) for draw in draws], 3) / len(draws)


def weights(peers):
    def compare(work, ours, key, size, target):
        if key in peers:
            row(work, ours, "restriktor", peers[key], target)
        else:
            row(work, ours, "100,000 quadprog calls", 1e5 * quadprog_per_draw(COVARIANCES[size]), None)

    for size in (10, 12):
        ours = best(lambda size=size: ost.chibar_weights(COVARIANCES[size], method="exact"))
        compare(f"exact weights, {size} constraints", ours, f"exact{size}", size, 50)
    for size, target in ((3, 15), (8, 15), (12, 3)):
        ours = best(lambda size=size: ost.chibar_weights(COVARIANCES[size], method="simulated", draws=100_000, rng=1))
        compare(f"simulated weights, {size} constraints, 100,000 draws", ours, f"simulated{size}", size, target)


def tests(peers, anger):
    model = {"outcome": "Anger", "treatment": "Group", "levels": GROUPS, "continuous": ["Age"]}
    fixed, stochastic = (
        ost.fit_effects(anger, **model, group_weights="fixed"),
        ost.fit_effects(anger, **model, estimator="ml"),
    )
    clean = ost.fit_effects(clean_anger(), **model, group_weights="fixed")
    cases = [
        ("fixed weights, normal errors", fixed, "normal", 1000),
        ("fixed weights, resampled errors", fixed, "residuals", 100),
        ("stochastic weights, nonlinear Wald", stochastic, "normal", 20),
    ]
    for work, fit, errors, target in cases:
        ours = (
            best(
                lambda f=fit, e=errors: f.test(
                    ORDER, method="null-simulation", errors=e, draws=9999, rng=1, progress=False
                ),
                3,
            )
            / 9999
        )
        if peers.get("bootstrap1000"):
            row(f"null simulation per draw: {work}", ours, "restriktor", peers["bootstrap1000"] / 1000, target)
        else:
            row(f"null simulation per draw: {work}", ours, "one quadprog call", quadprog_per_draw(COVARIANCES[3]), None)
    row(
        "one whole `fit.test`, three constraints",
        best(lambda: clean.test(ORDER), inner=200),
        "restriktor",
        peers.get("test"),
        5,
    )
    doubted = best(lambda: fixed.test(ORDER), inner=20)
    row("the same, where a second opinion is due", doubted, "restriktor", peers.get("test"), None)


def orders(peers):
    def means(count):
        rng = np.random.default_rng(0)
        names = [f"m{index}" for index in range(count)]
        return ost.from_estimates(
            dict(zip(names, rng.normal(size=count), strict=True)), np.diag(1 / rng.integers(10, 40, count))
        ), names

    table, _ = means(6)
    both_ways = "m0 < m1 < m2; m3 < m4 < m5; m0 < m3; m1 < m4; m2 < m5"
    row(
        "test of a 2 x 3 table that rises both ways, exact",
        best(lambda: table.test(both_ways)),
        "restriktor, simulated",
        peers.get("table"),
        None,
    )
    chain, names = means(60)
    steps = np.diff(np.eye(60), axis=0)
    theirs = 2e4 * quadprog_per_draw(steps @ chain.cov.to_numpy() @ steps.T)
    row(
        "test of a simple order on 60 groups, exact",
        best(lambda: chain.test(" < ".join(names))),
        "20,000 quadprog calls",
        theirs,
        None,
    )


def refits():
    data = ost.datasets.therapy().assign(site=np.arange(1000) % 40, better=lambda frame: (frame.post > 0) * 1)
    model = {"outcome": "post", "treatment": "therapy", "categorical": ["gender"], "continuous": ["pre"]}
    x = smf.ols("post ~ therapy * gender * pre", data).exog
    y, better, site = (data[name].to_numpy() for name in ("post", "better", "site"))
    cases = [
        (
            "wild bootstrap, 40 clusters",
            {"cluster": "site"},
            "wild",
            lambda: sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": site}),
        ),
        ("wild bootstrap, HC3", {"variance": "HC3"}, "wild", lambda: sm.OLS(y, x).fit(cov_type="HC3")),
        (
            "binomial effects",
            {"outcome": "better", "family": "binomial"},
            "normal",
            lambda: sm.GLM(better, x, sm.families.Binomial()).fit(),
        ),
    ]
    for work, options, errors, refit in cases:
        fit = ost.fit_effects(data, **{**model, **options})
        test = partial(
            fit.test, "AE20 > AE10 > 0", method="null-simulation", errors=errors, draws=999, rng=1, progress=False
        )
        row(
            f"null simulation per draw: {work}", best(test, 2) / 999, "a statsmodels refit", best(refit, inner=20), None
        )
    population = ost.Population([0, 0.3, 0.6])
    ours = (
        best(lambda: ost.power(population, "AE20 > AE10 > 0", 120, variance="HC3", rng=1, progress=False), 2) / 10_000
    )
    sample = population.draw(120, rng=1)
    row(
        "power with HC3, per study",
        ours,
        "statsmodels formula OLS",
        best(lambda: smf.ols("y ~ x", sample).fit(cov_type="HC3"), inner=20),
        None,
    )


def comparisons(peers):
    fit = ost.from_estimates({"a": 0, "b": 0.2, "c": 0.5, "d": 0.6}, np.eye(4) / 25)
    comparison = fit.compare("a < b < c < d", safeguard="complement")
    row(
        "`benchmark`, 200 draws for each truth",
        best(lambda: comparison.benchmark(draws=200)),
        "restriktor",
        peers.get("benchmark"),
        50,
    )


def latent_models(peers, data):
    measurement = {"pre": ["y11", "y21", "y31"], "post": ["y12", "y22", "y32"]}
    model = {
        "outcome": "post",
        "treatment": "x",
        "categorical": ["k"],
        "continuous": ["pre"],
        "measurement": measurement,
    }
    fit = ost.fit_effects(data, **model, variance="by_cell")
    row(
        "latent fit, mdrs2016",
        best(lambda: ost.fit_effects(data, **model, variance="by_cell")),
        "EffectLiteR",
        peers.get("latent_fit"),
        2,
    )
    row("latent test, mdrs2016", best(lambda: fit.test("AE10 > AE20 > 0")), "EffectLiteR", peers.get("latent_test"), 50)


def planning(peers):
    search = best(lambda: ost.sample_size(ost.Population([0, 0.2, 0.4, 0.6]), ORDER, rng=1, progress=False), 3)
    row("sample size for four ordered means", search, "1,000 restriktor bootstrap draws", peers.get("bootstrap1000"), 1)
    population = ost.Population([[0, 0], [1, -1], [-1, 1]], slopes={"z": 0.5}, sampling="stochastic")
    analysis = {"order": {"hypothesis": "AE20 > AE10 > 0", "estimate": ["AE10", "AE20"]}}
    ours = (
        best(lambda: ost.simulate_study(population, analysis, 200, replications=5000, rng=1, progress=False), 3) / 5000
    )
    samples = [population.draw(200, rng=seed) for seed in range(50)]
    theirs = best(lambda: [smf.ols("y ~ x * k * z", sample).fit().bse for sample in samples], 3) / len(samples)
    row("simulation study per replication", ours, "statsmodels formula OLS", theirs, 10)


def designs():
    def long(people, seed=1):
        wide = ost.RepeatedPopulation([[0, 0, 0, 0], [0, 0.2, 0.4, 0.6]], correlation=0.5).draw(people, rng=seed)
        return wide.reset_index(names="id").melt(["id", "group"], var_name="time", value_name="y")

    def repeated(data):
        return ost.fit_repeated(data, outcome="y", subject="id", within="time", between=["group"]).test(
            "t1 < t2 < t3 < t4"
        )

    def mixed(data):
        return smf.mixedlm("y ~ time * group", data, groups="id").fit()

    def against_mixed(data, rounds):
        ours, theirs = alternating(partial(repeated, data), partial(mixed, data), rounds)
        return ours, "statsmodels MixedLM", theirs

    with warnings.catch_warnings(action="ignore"):
        samples = sorted(
            (against_mixed(long(40, seed), 3) for seed in range(21)), key=lambda timing: timing[2] / timing[0]
        )
    row("repeated measures, 40 people: fit and test, the median of 21 samples", *samples[10], 10)
    row("the same, the slowest of those samples", *samples[0], None)
    row("repeated measures, 1,000 people: fit and test", *against_mixed(long(1000), 1), 10)

    def table(rows):
        rng = np.random.default_rng(0)
        columns = dict(zip("yzv", rng.normal(size=(3, rows)), strict=True))
        return long(rows // 4).assign(**columns, years=rng.uniform(1, 2, rows), count=rng.poisson(1, rows))

    work = {
        "repeated measures": repeated,
        "marginal means and `Std`": lambda data: ost.fit_linear("y ~ group * z + v", data).estimate(
            "Fitted[g1]", "Std[v]"
        ),
        "robust correlations": lambda data: ost.fit_correlations(data, list("yzv"), by="group", variance="robust"),
        "rates": lambda data: ost.fit_effects(
            data, outcome="count", treatment="group", family="poisson", exposure="years"
        ),
        "pooled effects": lambda data: ost.pool(
            [ost.fit_effects(data.assign(y=data[column]), outcome="y", treatment="group") for column in "yzv"]
        ),
    }
    small, large = table(10**5), table(10**6)
    growth = [
        f"{best(partial(run, large), 2) / best(partial(run, small), 3):.1f} for {name}" for name, run in work.items()
    ]
    return f"A million rows take so many times as long as 100,000: {', '.join(growth)}."


def large_fits():
    def table(rows):
        rng = np.random.default_rng(0)
        return pd.DataFrame(
            {
                "x": rng.integers(3, size=rows),
                "k": rng.integers(2, size=rows),
                **dict(zip("yzv", rng.normal(size=(3, rows)), strict=True)),
            }
        )

    def fit(data):
        return ost.fit_effects(data, outcome="y", treatment="x", categorical=["k"], continuous=["z", "v"])

    million, ten = table(10**6), table(10**7)
    ours = best(lambda: fit(million))
    row(
        "`fit_effects`, a million rows",
        ours,
        "statsmodels formula OLS",
        best(lambda: smf.ols("y ~ C(x) * C(k) * (z + v)", million).fit(), 2),
        5,
    )
    growth = best(lambda: fit(ten), 2) / ours
    memory = peak_memory(lambda: fit(ten)) / ten.memory_usage(index=False).sum()
    return (
        f"Ten million rows take {growth:.1f} times as long as one million, "
        f"with extra memory of {memory:.2f} times the columns used (target: under 2)."
    )


def in_new_process(code):
    return float(subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout)


def importing():
    compileall.compile_dir(Path(ost.__file__).parent, quiet=1)  # as an installation does
    timer = "import time; start = time.perf_counter(); import {}; print(time.perf_counter() - start)"
    times = [
        [in_new_process(timer.format(names)) for names in ("orderstat", "pandas, scipy.special, scipy.optimize")]
        for _ in range(9)
    ]
    ours, base = np.min(times, axis=0)
    return (
        f"`import orderstat` takes {ours / base:.2f} times as long as importing pandas, "
        "scipy.special and scipy.optimize (target: at most 1.3)."
    )


def largest_exact():
    code = (
        "import time, tracemalloc, numpy as np, orderstat as ost; tracemalloc.start(); start = time.perf_counter();"
        f"ost.chibar_weights(np.array({random_cov(np.random.default_rng(18), 18).tolist()}), method='exact');"
        "print(time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e9)"
    )
    seconds, peak = map(
        float, subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.split()
    )
    return f"Exact weights for 18 constraints take {duration(seconds)} and {peak:.2f} GB (target: under 2)."


def main():
    anger, latent = inputs()
    peers = time_peers(anger, latent)
    if "test" not in peers:
        print(
            "R's restriktor is not installed; the baseline is one quadprog call per draw, "
            "and its targets are not judged."
        )
    print(f"Python {sys.version.split()[0]}, NumPy {np.__version__}, {os.cpu_count()} cores\n")
    print("| work | orderstat | peer | speed | target |\n|---|---|---|---|---|")
    weights(peers)
    tests(peers, anger)
    orders(peers)
    refits()
    comparisons(peers)
    if latent is not None:
        latent_models(peers, latent)
    planning(peers)
    planned_regressions()
    analyses.everyday(peers)
    curves()
    lines = [
        analyses.mixed(peers),
        regressions.families(peers),
        analyses.scans(),
        designs(),
        large_fits(),
        analyses.incomplete(),
    ]
    print("", *(f"- {line}" for line in (*lines, reading(), importing(), largest_exact())), sep="\n")


if __name__ == "__main__":
    main()
