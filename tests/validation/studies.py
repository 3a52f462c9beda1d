"""The simulation studies of docs/validation.md. Each returns a table; tests run them with few replications."""

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import orderstat as ost

WEIGHTS = {f"{weights} weights": {"group_weights": weights} for weights in ("fixed", "stochastic")}
SAMPLINGS = ("fixed", "stochastic")
ORDER = "AE20 > AE10 > 0"


def _rates(populations, analyses, n, replications, target=None, measure="rejection_rate"):
    table = ost.simulate_study(populations, analyses, n, replications=replications, rng=1, progress=False)
    table = table if target is None else table[table.target == target]
    return 100 * table.pivot_table(measure, ["population", "n"], "analysis", sort=False)


def two_by_two(replications):
    """Mayer and Thoemmes (2019), the small-scale simulation."""
    populations = {
        f"{sampling} data": ost.Population([[24, 26], [36, 14]], 10, sampling=sampling) for sampling in SAMPLINGS
    }
    return _rates(populations, WEIGHTS, 200, replications)


def _interaction(x_shares, k_shares, partial_eta2, *, sd=10, k_effect=0, correlation=0, sampling="stochastic"):
    """No average effect, and an interaction of a given partial eta squared at a residual sd of 10."""
    x_shares, k_shares = np.array(x_shares), np.array(k_shares)
    rows, columns = (np.arange(len(s)) - np.arange(len(s)) @ s for s in (x_shares, k_shares))
    shares = np.outer(x_shares, k_shares)
    pattern = np.outer(rows, columns) / np.sqrt((shares * np.outer(rows, columns) ** 2).sum())
    means = 10 * np.sqrt(partial_eta2 / (1 - partial_eta2)) * pattern + k_effect * columns
    return ost.Population(means, sd, shares=shares * (1 + correlation * pattern), sampling=sampling)


def five_simulations(replications):
    """The pattern of their simulations 1 to 5, with cell means of our own."""
    half, three, four = [0.5, 0.5], [0.5, 0.1, 0.4], [0.3, 0.2, 0.2, 0.3]
    analyses = {**WEIGHTS, "stochastic, ML by cell": {"variance": "by_cell", "estimator": "ml"}}
    analyses = {name: {"variance": "pooled", **options} for name, options in analyses.items()}
    joint = {name: {**options, "hypothesis": "AE10 = AE20 = 0"} for name, options in analyses.items()}
    parts = [
        _rates(
            {f"1: interaction {eta}": _interaction(half, three, eta) for eta in (0, 0.39, 0.59, 0.72)},
            analyses,
            [100, 500],
            replications,
        ),
        _rates(
            {f"2: K split {k:.0%}, interaction 0.39": _interaction(half, [k, 1 - k], 0.39) for k in (0.5, 0.8, 0.9)},
            analyses,
            200,
            replications,
        ),
        _rates(
            {
                f"3: K effect {k}, interaction 0.39": _interaction([0.3, 0.4, 0.3], four, 0.39, k_effect=k)
                for k in (0, 20)
            },
            joint,
            200,
            replications,
        ),
        _rates(
            {f"4: X split {x:.0%}, sd 8 and 12": _interaction([x, 1 - x], half, 0, sd=[8, 12]) for x in (0.5, 0.2)},
            analyses,
            200,
            replications,
        ),
        _rates(
            {
                f"5: correlation {r}, interaction 0.39": _interaction(half, half, 0.39, correlation=r)
                for r in (0.2, 0.6)
            },
            analyses,
            200,
            replications,
        ),
    ]
    return pd.concat(parts)


def centring(replications):
    """The dissertation's table 2.1."""
    populations = {
        f"interaction {b}": ost.Population([0.5, 0.5], 4, slopes={"z": [1.8, 1.8 + b]}, covariate_cov=[[4]])
        for b in (0, 2.5, 5, 10)
    }
    analyses = {
        "known mean": {"covariate_means": {"z": 0}},
        "sample mean, fixed": {"covariate_means": "fixed"},
        "stochastic mean, LR": {"estimator": "ml", "randomized": True, "statistic": "lr"},
    }
    table = _rates(
        populations,
        {name: {**options, "hypothesis": "AE10 = 0"} for name, options in analyses.items()},
        200,
        replications,
    )
    return table.assign(published=["5, 5, 5", "4, 10, 6", "6, 23, 5", "5, 47, 4"])


def _two_indicators(effect, explained):
    measurement = {"z": [0.5, 0.5], "y": [0.5, 0.5]}
    return ost.Population(
        [0.2, 0.2 + effect], np.sqrt(1 - explained), slopes={"z": np.sqrt(explained)}, measurement=measurement
    )


def satorra_saris():
    """The dissertation's section 3.5.4 and tables 3.2 and 3.3."""
    options = {"method": "satorra-saris", "loadings": "tau-equivalent", "randomized": True, "variance": "by_cell"}
    cases = [
        *(("noncentrality", effect, 0, 2000, value) for effect, value in ((0.2, 15.95), (0.5, 97.68), (0.8, 241.12))),
        *(
            ("classical", 0.2, r2, n, value)
            for r2, n, value in ((0, 1000, 0.806), (0.1, 400, 0.455), (0.5, 400, 0.581), (0.9, 400, 0.781))
        ),
    ]
    rows = {
        (f"{what.replace('classical', 'power')}, effect {effect}, R² {r2}", n): {
            "orderstat": ost.power(_two_indicators(effect, r2), "AE10 = 0", n, **options).table[what][0],
            "published": published,
        }
        for what, effect, r2, n, published in cases
    }
    return pd.DataFrame(rows).T


def _selected(steepness, interaction):
    """Groups with the means and variances that logistic selection on a standard normal covariate gives."""
    mean = 2 * integrate.quad(lambda z: z * stats.norm.pdf(z) * special.expit(steepness * z), -9, 9)[0]
    return ost.Population(
        [0, 0], np.sqrt(0.5), slopes={"z": np.sqrt(0.5) + np.array([0, interaction])},
        covariate_means={"z": [-mean, mean]},
        covariate_cov=[[1 - mean**2]], measurement={"z": [0.5, 0.5], "y": [0.5, 0.5]}, sampling="stochastic",
    )  # fmt: skip


def standard_error_bias(replications, cases=((1, 0), (1, 3), (1, 10), (5, 0), (5, 3), (5, 10))):
    """The dissertation's table 4.2, at N = 1000."""
    published = {(1, 0): -0.9, (1, 3): -7.7, (1, 10): -6.5, (5, 0): -1.0, (5, 3): -8.8, (5, 10): -15.1}
    populations = {
        f"{'moderate' if s == 1 else 'strong'} selection, interaction {b}": _selected(s, b) for s, b in cases
    }
    analyses = {
        name: {**options, "covariate_means": "stochastic", "variance": "common"} for name, options in WEIGHTS.items()
    }
    table = _rates(populations, analyses, 1000, replications, measure="se_bias")
    return table.assign(**{"published, fixed": [published[case] for case in cases]})


def null_populations(kinds=("normal", "skewed", "unequal")):
    """A 3 x 2 design with random cell sizes, an interaction, and no average effects."""
    settings = {
        "normal": {},
        "skewed": {"errors": "skewed"},
        "unequal": {"sd": [2, 1, 0.5], "shares": [0.25, 0.35, 0.4]},
    }
    return {kind: ost.Population([[0, 0], [1, -1], [2, -2]], sampling="stochastic", **settings[kind]) for kind in kinds}


def level(replications, analyses, sizes=(30, 60, 200, 1000), kinds=("normal", "skewed", "unequal"), target="type_a"):
    analyses = {name: {"hypothesis": ORDER, "variance": "pooled", **options} for name, options in analyses.items()}
    return _rates(null_populations(kinds), analyses, sizes, replications, target)


def unequal_variances(replications):
    populations = {
        f"sd {small} in the cell of 20, {large} in that of 80": ost.Population([0, 0], [small, large], shares=[20, 80])
        for small, large in ((3, 1), (1, 3))
    }
    analyses = {name: {"hypothesis": "AE10 > 0", "variance": name} for name in ("pooled", "by_cell")}
    return _rates(populations, analyses, 100, replications, "type_a")


def effect_size_coverage(replications):
    populations = {
        f"effect size {d}": ost.Population([[0, 0.5], [d, d + 0.5]], slopes={"z": 0.5}, sampling="stochastic")
        for d in (0, 1, 2)
    }
    return _rates(populations, {"coverage of ES10": {"estimate": "ES10"}}, [60, 200], replications, measure="coverage")
