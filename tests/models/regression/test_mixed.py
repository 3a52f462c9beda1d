import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import orderstat as ost
from orderstat.estimation.mixed.design import RandomDesign, Term
from orderstat.estimation.mixed.normal import NormalMixed

mixedlm = pytest.importorskip("mixedlm")


def people(seed, count=12, slope_sd=0.0, trials=4, intercept_sd=1.0):
    """Simulated: everyone has both cues equally often."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(count), 2 * trials), "cue": ["a", "b"] * count * trials})
    data["arm"] = np.where(data.id % 2, "treated", "control")
    slopes = 0.5 + slope_sd * rng.normal(size=count)
    noise = rng.normal(size=len(data))
    return data.assign(y=intercept_sd * rng.normal(size=count)[data.id] + slopes[data.id] * (data.cue == "b") + noise)


@pytest.mark.parametrize("term", ["(1 + cue | id)", "(1 | id / cue)"])
def test_a_balanced_design_gives_the_paired_and_the_two_sample_t_test(term):
    data = people(3, slope_sd=1.5)
    means = data.pivot_table("y", "id", "cue")
    paired = stats.ttest_rel(means.b, means.a, alternative="greater")
    step = ost.fit_regression(f"y ~ cue + {term}", data).test("b > a").steps[0]
    assert (step.pvalue, step.df) == pytest.approx((paired.pvalue, 11), rel=1e-3)
    between = stats.ttest_ind(*(means.mean(axis=1)[start::2] for start in (1, 0)), alternative="greater")
    step = ost.fit_regression("y ~ arm + (1 | id)", data).test("treated > control").steps[0]
    assert (step.pvalue, step.df) == pytest.approx((between.pvalue, 10), rel=1e-3)


def test_sleepstudy_has_lme4s_published_estimates():
    data = mixedlm.load_sleepstudy()
    fit = pickle.loads(pickle.dumps(ost.fit_regression("Reaction ~ Days + (Days | Subject)", data)))
    theirs = ost.from_model(mixedlm.lmer("Reaction ~ Days + (Days | Subject)", data))
    for each in (fit, theirs):
        step = each.test("Slope[Days] > 0").steps[0]
        assert (step.estimate, step.se, step.df) == pytest.approx((10.467, 1.546, 17), abs=2e-3)
        components = each.to_dict()["model"]["components"]
        assert [component["sd"] for component in components] == pytest.approx([24.74, 5.92, 25.59], abs=0.01)
        assert (components[0]["count"], components[1]["correlations"]) == (18, [pytest.approx(0.07, abs=0.005)])
    assert "Variance components" in repr(fit)


def test_units_and_origins_do_not_matter():
    data = mixedlm.load_sleepstudy()
    moved = data.assign(Days=1e4 * data.Days + 2e7, Reaction=1e-6 * data.Reaction + 50)
    first, second = (
        ost.fit_regression("Reaction ~ Days + (Days | Subject)", frame).test("Days > 0") for frame in (data, moved)
    )
    assert second.pvalue == pytest.approx(first.pvalue, rel=1e-3)


def test_a_variance_of_zero_is_a_note_and_gives_least_squares():
    data = people(0)
    data["y"] -= data.groupby("id").y.transform("mean")
    fit = ost.fit_regression("y ~ cue + (1 | id)", data)
    step, expected = (fitted.test("b > a").steps[0] for fitted in (fit, ost.fit_linear("y ~ cue", data)))
    assert (step.se, step.df) == pytest.approx((expected.se, 94), rel=1e-4)
    assert "singular fit" in " ".join(repr(fit).split()) and not fit.cautions


@pytest.mark.parametrize("start", [0.0, 5.0])
def test_an_optimum_that_is_none_is_not_accepted(start):
    data = people(1)
    design = RandomDesign([Term.of(data.id.to_numpy(), np.ones((96, 1)), is_correlated=True)])
    model = NormalMixed(design, np.column_stack([np.ones(96), data.y]), np.ones(96), by_reml=True)
    within = data.groupby("id").y.var().mean()
    between = data.groupby("id").y.mean().var() - within / 8
    found = model.fit(np.array([start]))
    assert abs(found.components[0]) == pytest.approx(np.sqrt(between / within), rel=1e-3)


def test_a_missing_slope_is_named_where_a_claim_depends_on_it():
    data = people(8, slope_sd=1.5, trials=10)
    is_b = data.cue == "b"
    data["y"] += is_b * (0.5 - data.y[is_b].mean() + data.y[~is_b].mean())
    with pytest.warns(ost.OrderstatWarning):
        claim = ost.fit_regression("y ~ cue + (1 | id)", data).test("b > a")
    clustered = ost.fit_linear("y ~ cue", data, cluster="id").test(claim.hypothesis).pvalue
    assert "(1 + cue | id)" in claim.cautions[0] and f"p = {clustered:.4f}" in claim.cautions[0]
    assert not ost.fit_regression("y ~ cue + (1 + cue | id)", data).test(claim.hypothesis).cautions


def test_a_binomial_table_and_its_rows_give_one_mixed_model():
    data = people(2, count=16, trials=8).assign(y=lambda d: (d.y > 0) * 1)
    table = data.groupby(["id", "cue"], as_index=False).y.sum()
    of_rows = ost.fit_regression("y ~ cue + (1 | id)", data, family="binomial")
    of_table = ost.fit_regression("cbind(y, 8 - y) ~ cue + (1 | id)", table, family="binomial")
    pd.testing.assert_frame_equal(of_table.estimate("b - a"), of_rows.estimate("b - a"), rtol=5e-3)


def test_overdispersed_counts_are_warned_about():
    data = people(4).assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(1.5 + 0.7 * d.y)))
    with pytest.warns(ost.OrderstatWarning, match=r"\(1 \| row\)"):
        ost.fit_regression("y ~ cue + (1 | id)", data, family="poisson")
    assert not ost.fit_regression(
        "y ~ cue + (1 | id) + (1 | row)", data.assign(row=range(96)), family="poisson"
    ).cautions


def test_random_effects_that_are_the_residuals_are_refused():
    with pytest.raises(ost.DataError, match="fit_repeated"):
        ost.fit_regression("y ~ cue + (cue | id)", people(0, trials=1))


def test_degrees_of_freedom_survive_a_vast_variance_between_units():
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(20), 6)
    data = {"id": unit, "arm": unit % 2, "y": 2e4 * rng.normal(size=20)[unit] + rng.normal(size=120)}
    assert ost.fit_regression("y ~ arm + (1 | id)", data).test("arm > 0").type_c.df == pytest.approx(18, abs=0.05)
