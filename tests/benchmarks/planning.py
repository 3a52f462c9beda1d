"""Planning a regression, beside fitting and testing its studies one by one."""

import shutil
import subprocess
import time
import warnings

import orderstat as ost
from tests.benchmarks.timing import best, row

GROWTH = {"arm": ["a"] * 4 + ["b"] * 4, "time": [0, 1, 2, 3] * 2, "y": [0, 0, 0, 0, 0, 0.2, 0.4, 0.6]}
DESIGNS = {
    "linear mixed": (
        ost.RegressionPopulation("y ~ arm * time + (1 | id)", GROWTH, within="time", random={"id": 0.8}),
        {},
        "Slope[time, arm=b] > Slope[time, arm=a]",
        60,
    ),
    "binomial": (
        ost.RegressionPopulation("y ~ C(dose)", {"dose": [0, 10, 20], "y": [0.2, 0.3, 0.45]}, family="binomial"),
        {"family": "binomial"},
        "increasing(dose)",
        150,
    ),
}
SIMR = """
if (!suppressWarnings(suppressMessages(require(simr, quietly = TRUE)))) quit()
rows <- expand.grid(time = 0:3, id = factor(1:60))
rows$arm <- factor(as.integer(rows$id) > 30, labels = c("a", "b"))
model <- makeLmer(y ~ arm * time + (1 | id), fixef = c(0, 0, 0, 0.2), VarCorr = 0.64, sigma = 1, data = rows)
cat(10 * system.time(powerSim(model, fixed("armb:time", "t"), nsim = 100, progress = FALSE))[["elapsed"]])
"""


def one_study(population, options, hypothesis, n, count=100):
    """The mean time of a fit and its test, without that of drawing."""
    studies = [population.draw(n, rng=seed) for seed in range(count)]
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        for data in studies:
            ost.fit_regression(population.formula, data, **options).test(hypothesis)
    return (time.perf_counter() - start) / count


def by_simr():
    """The time of 1,000 studies of the linear mixed design, if R has simr."""
    if not shutil.which("Rscript"):
        return None
    printed = subprocess.run(["Rscript", "-e", SIMR], capture_output=True, text=True, check=True).stdout.split()
    return float(printed[-1]) if printed else None


def regressions():
    for name, (population, options, hypothesis, n) in DESIGNS.items():
        each = one_study(population, options, hypothesis, n)
        ours = best(lambda: ost.power(population, hypothesis, n, rng=1), 3)  # noqa: B023
        row(f"power of a {name} design", ours, "1,000 of our fits and tests", 1000 * each, 30)
        if name == "linear mixed":
            row("the same", ours, "simr, 1,000 studies", by_simr(), None)
        ours = best(lambda: ost.sample_size(population, hypothesis, rng=1), 3)  # noqa: B023
        row(f"sample size of a {name} design", ours, "200 of our fits and tests", 200 * each, 1)
