"""Simulates `therapy.csv`. Run `python -m orderstat.datasets._generate` to print it."""

import numpy as np
import pandas as pd

# Keck, Mayer and Rosseel (2021): rows are treatments, columns are male and female.
SHARES = np.array([[0.104, 0.206], [0.074, 0.097], [0.291, 0.228]])  # table 1
PRETEST_MEANS = np.array([[0.497, 0.503], [0.703, 0.644], [0.692, 0.771]])  # table 1
GAMMA = np.array(  # table 2: constant, Z, K and K * Z of the control group, then of each effect
    [[1.667, -0.285, 0.029, 0.300], [-0.252, 0.591, 0.261, -0.546], [0.128, 0.322, 0.032, -0.234]]
)
PRETEST_SD = 1.0  # not reported
RESIDUAL_SD = 1.66  # gives the standard errors of table 3


def simulate(seed: int = 2021, size: int = 1000) -> pd.DataFrame:
    """Return a therapy study drawn from the published shares, pretest means and regression coefficients."""
    rng = np.random.RandomState(seed)  # the stream that NumPy keeps the same in every version
    treatment, female = np.divmod(rng.choice(SHARES.size, size, p=SHARES.ravel()), 2)
    pre = rng.normal(PRETEST_MEANS[treatment, female], PRETEST_SD)
    coefficients = GAMMA[0] + GAMMA[treatment] * (treatment > 0)[:, None]
    expected = (coefficients * np.column_stack([np.ones(size), pre, female, female * pre])).sum(axis=1)
    columns = {
        "therapy": np.array(["wait-list", "conventional", "innovative"])[treatment],
        "gender": np.array(["male", "female"])[female],
        "pre": pre.round(2),
        "post": rng.normal(expected, RESIDUAL_SD).round(2),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    print(simulate().to_csv(index=False, lineterminator="\n"), end="")
