"""The false discovery rate and the power of a scan, with correlated outcomes and three rows a dose."""

import joblib
import numpy as np

import orderstat as ost
from orderstat.errors import quietly

DOSE = np.repeat(np.arange(4), 3)
DESIGNS = {
    "independent": {},
    "correlated .6, in blocks of 50": {"correlation": 0.6},
    "the same, no outcome changes": {"correlation": 0.6, "share": 0},
    "all correlated .3": {"correlation": 0.3, "block": 2000},
    "correlated .6, in four blocks": {"correlation": 0.6, "block": 500},
    "independent, variances far apart": {"prior_df": 1.5},
    "independent, 5% of values missing": {"missing": 0.05},
    "independent, lognormal errors": {"is_skewed": True},
    "the same, 15% of values missing": {"is_skewed": True, "missing": 0.15},
    "the same, complete, in groups of 12, 6 and 3": {"is_skewed": True, "dose": np.repeat([0, 1, 2], [12, 6, 3])},
    "the top dose has twice the spread": {"top_spread": 2},
}


def simulated(
    rng, correlation=0.0, block=50, share=0.1, prior_df=6, missing=0.0, is_skewed=False, top_spread=1, dose=DOSE
):
    """2,000 outcomes. Those that change rise by three of their standard deviations over the doses."""
    shared = np.repeat(rng.normal(size=(len(dose), 2000 // block)), block, axis=1)
    errors = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=shared.shape)
    errors = np.exp(errors) / np.sqrt(np.e * (np.e - 1)) if is_skewed else errors
    changes = rng.random(2000) < share
    errors[dose == dose.max()] *= top_spread
    y = (errors + np.outer(3 * dose / dose.max(), changes)) * np.sqrt(prior_df / rng.chisquare(prior_df, 2000))
    return np.where(rng.random(y.shape) < missing, np.nan, y), changes


def rates(name, replications):
    """Percentages for pooled and then moderated variances: the false discovery rate, and the power. Then warnings."""
    found = []
    for seed in range(replications):
        y, changes = simulated(np.random.default_rng(seed), **DESIGNS[name])
        design = {"dose": DESIGNS[name].get("dose", DOSE)}
        shares = []
        for variance in ("pooled", "moderated"):
            with quietly():
                scan = ost.scan("~ C(dose)", design, "increasing(dose)", outcomes=y, variance=variance)
            is_found = scan.table["adjusted"].to_numpy() <= 0.05
            shares += [
                (is_found & ~changes).sum() / max(is_found.sum(), 1),
                is_found[changes].sum() / max(changes.sum(), 1),
            ]
        found.append([*shares, bool(scan.cautions)])
    return 100 * np.mean(found, axis=0)


def markdown(replications):
    header = [
        "outcomes",
        "pooled: false discoveries",
        "power",
        "moderated: false discoveries",
        "power",
        "runs that warn",
    ]
    found = joblib.Parallel()(joblib.delayed(rates)(name, replications) for name in DESIGNS)
    rows = [[name, *(f"{rate:.1f}" for rate in percentages)] for name, percentages in zip(DESIGNS, found, strict=True)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows])
