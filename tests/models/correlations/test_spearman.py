import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import orderstat as ost
from orderstat.cli import main


def test_groups_may_be_combinations_of_several_columns(data):
    fit = ost.fit_correlations(data, ["count", "y"], by=["k", "g"], method="spearman")
    group = data[(data.k == "m") & (data.g == "b")]
    r = stats.spearmanr(group["count"], group.y).statistic
    limits = np.tanh(np.arctanh(r) + stats.norm.ppf([0.025, 0.975]) * np.sqrt((1 + r**2 / 2) / (len(group) - 3)))
    found = fit.estimate("r[y, count, b, k=m]").iloc[0]
    assert [found.estimate, found.lower, found.upper] == pytest.approx([r, *limits])
    with pytest.raises(ost.HypothesisError, match="Name the group too"):
        fit.estimate("r[y, count, b]")


@pytest.mark.parametrize("controls", [[], ["z"]])
def test_robust_errors_are_those_of_ranking_again_without_each_row(data, controls):
    data = data.assign(v=data.v + 2 * data.y)

    def correlations(rows):
        ranks = rows.rank()
        x = np.column_stack([np.ones(len(rows)), ranks[controls]])
        measures = ranks[["y", "v", "count"]].to_numpy()
        return np.corrcoef((measures - x @ np.linalg.lstsq(x, measures)[0]).T)[np.triu_indices(3, 1)]

    numeric = data[["y", "v", "count", "z"]]
    left_out = np.array([correlations(numeric.drop(row)) for row in data.index])
    fit = ost.fit_correlations(data, ["y", "v", "count"], controls=controls, method="spearman", variance="robust")
    np.testing.assert_allclose(fit.params, correlations(numeric))
    np.testing.assert_allclose(fit.cov, np.cov(left_out.T, ddof=0) * (len(data) - 1), rtol=0.03, atol=1e-5)


def test_the_command_line_calls_the_method_correlation(data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = "--columns y --columns z --correlation spearman --method exact --json"
    result = CliRunner().invoke(main, ["test", str(tmp_path / "data.csv"), "r[y, z] > 0", *flags.split()])
    assert json.loads(result.stdout)["steps"][0]["estimate"] == pytest.approx(stats.spearmanr(data.y, data.z).statistic)
