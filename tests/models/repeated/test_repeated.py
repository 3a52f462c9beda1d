import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.stats.anova import AnovaRM

import orderstat as ost
from orderstat.models.repeated.complete import between_design
from orderstat.models.repeated.incomplete import IncompleteFit
from orderstat.models.repeated.layout import Layout
from tests.helpers import within

TIMES = ["pre", "post", "follow-up"]
LONG = {"outcome": "y", "subject": "id", "within": "time"}
CHANGES = "pre[b] - pre[a] < post[b] - post[a] < follow-up[b] - follow-up[a]"


@pytest.fixture
def wide():
    means = pd.DataFrame([[0, 0.2, 0.1], [0, 0.5, 0.9], [0, 0.3, 0.3]], index=list("abc"), columns=TIMES)
    correlation = [[1, 0.7, 0.3], [0.7, 1, 0.6], [0.3, 0.6, 1]]
    data = ost.RepeatedPopulation(means, [1, 1.5, 2], correlation=correlation, shares=[4, 5, 4]).draw(39, rng=2)
    return data.assign(id=[f"p{row}" for row in range(39)], age=np.random.default_rng(0).normal(40, 9, 39))


def long(wide):
    return wide.melt(["id", "group", "age"], var_name="time", value_name="y").sample(frac=1, random_state=0)


def test_one_group_gives_the_paired_t_test_and_hotellings(wide):
    fit = ost.fit_repeated(wide, outcome=TIMES)
    assert fit.test("post > pre").pvalue == pytest.approx(
        stats.ttest_rel(wide.post, wide.pre, alternative="greater").pvalue
    )
    steps = np.diff(wide[TIMES], axis=1)
    t_square = 39 * steps.mean(axis=0) @ np.linalg.solve(np.cov(steps.T), steps.mean(axis=0))
    result = fit.test("pre < post < follow-up")
    assert result.classical.pvalue == pytest.approx(stats.f.sf(t_square * 37 / 76, 2, 37))
    assert fit.test("pre = post = follow-up", statistic="lr").statistic == pytest.approx(39 * np.log(1 + t_square / 38))
    assert fit.test("pre = post = follow-up", statistic="score").statistic == pytest.approx(
        39 * t_square / (38 + t_square)
    )


def test_one_contrast_across_groups_is_the_regression_of_its_scores(wide):
    fit = ost.fit_repeated(long(wide), **LONG, between=["group"], continuous=["age"])
    scores = ost.fit_linear("post - pre ~ group + age", wide)
    text = "post[a] - pre[a] < post[c] - pre[c] < post[b] - pre[b]"
    ours, theirs = fit.test(text), scores.test("a < c < b")
    assert ours.type_a.distribution == "F-bar" and ours.type_a.df == 35
    assert (ours.pvalue, ours.type_b.pvalue) == pytest.approx((theirs.pvalue, theirs.type_b.pvalue))
    np.testing.assert_allclose(fit.bounds(text), scores.bounds("a < c < b"), atol=1e-3)
    np.testing.assert_allclose(
        fit.estimate("Slope[age, post] - Slope[age, pre]", "Fitted[post, age=30] - Fitted[time=pre, age=30]"),
        scores.estimate("age", "Fitted[age=30]"),
    )


def test_several_contrasts_of_two_groups_are_hotellings_two_sample_test(wide):
    two = wide[wide.group != "c"]
    result = ost.fit_repeated(two, outcome=TIMES, between=["group"]).test(CHANGES)
    a, b = (np.diff(two[two.group == name][TIMES], axis=1) for name in "ab")
    gap = b.mean(axis=0) - a.mean(axis=0)
    t_square = gap @ np.linalg.solve((11 * np.cov(a.T) + 14 * np.cov(b.T)) / 25 * (1 / 12 + 1 / 15), gap)
    assert result.classical.pvalue == pytest.approx(stats.f.sf(t_square * 24 / 50, 2, 24))


def test_compound_symmetry_is_the_repeated_measures_anova(wide):
    fit = ost.fit_repeated(wide, outcome=TIMES, covariance="compound-symmetry")
    expected = AnovaRM(long(wide), "y", "id", ["time"]).fit().anova_table.iloc[0]
    found = fit.test("pre = post = follow-up").classical
    assert (found.statistic, found.df, found.pvalue) == pytest.approx(tuple(expected[["F Value", "Den DF", "Pr > F"]]))


@pytest.mark.parametrize("covariance", ["unstructured", "compound-symmetry"])
@pytest.mark.parametrize("errors", ["normal", "wild", "residuals"])
def test_null_simulation_agrees_with_the_mixture(wide, covariance, errors):
    fit = ost.fit_repeated(wide, outcome=TIMES, between=["group"], covariance=covariance)
    simulated = fit.test(CHANGES, method="null-simulation", errors=errors, draws=2000, rng=1)
    assert within(simulated.pvalue, fit.test(CHANGES).pvalue, 2000 if errors == "normal" else 700)


def test_two_within_factors_long_or_wide(wide):
    wide = wide.assign(last=wide.pre * wide.post)
    columns = [*TIMES, "last"]
    stacked = wide.melt("id", columns).assign(task=lambda d: np.where(d.variable.isin(TIMES[:2]), "easy", "hard"))
    stacked["round"] = np.where(stacked.variable.isin(["pre", "follow-up"]), 1, 2)
    fits = [
        ost.fit_repeated(wide, outcome=columns, within={"task": ["easy", "hard"], "round": [1, 2]}),
        ost.fit_repeated(stacked, outcome="value", subject="id", within=["task", "round"]),
    ]
    for fit in fits:
        found = fit.estimate("hard", "hard[1]", "Fitted[round=2]").estimate
        np.testing.assert_allclose(
            found, [wide[selection].mean(axis=None) for selection in (columns[2:], ["follow-up"], columns[1::2])]
        )


def test_incomplete_people_are_dropped_and_counted(wide):
    data = long(wide).iloc[3:]
    with pytest.warns(ost.OrderstatWarning, match="3 of 39 people were dropped.*missing='fiml'"):
        fit = ost.fit_repeated(data, **LONG)
    assert ost.fit_repeated(long(wide).iloc[2:], **LONG).cautions == ()
    assert fit.nobs == 36 and "36 of 39 people were used; 3 were dropped" in " ".join(repr(fit).split())
    with pytest.raises(ost.DataError, match="Values are missing"):
        ost.fit_repeated(data, **LONG, missing="raise")


@pytest.mark.parametrize("is_symmetric", [False, True])
def test_the_incomplete_data_route_gives_complete_data_their_exact_results(wide, is_symmetric):
    covariance = "compound-symmetry" if is_symmetric else "unstructured"
    exact = ost.fit_repeated(wide, outcome=TIMES, between=["group"], covariance=covariance)._model.estimates
    design = between_design(Layout({}, {"group": list("abc")}), wide.group.cat.codes.to_numpy(), np.zeros((39, 0)))
    found = IncompleteFit.of(design, wide[TIMES].to_numpy(), TIMES, is_symmetric=is_symmetric).estimates
    np.testing.assert_allclose(found.root @ found.root.mT, exact.root @ exact.root.mT, atol=1e-7)
    for rows in (1, 2, 4):
        jacobian = np.random.default_rng(rows).normal(size=(1, rows, 9))
        np.testing.assert_allclose(found.degrees_of_freedom(jacobian), exact.degrees_of_freedom(jacobian), rtol=1e-4)


def test_fiml_maximises_the_likelihood_of_what_was_seen(wide):
    wide = wide.assign(post=wide.post.mask(wide.pre > 0.6), pre=wide.pre.mask(wide.index % 7 == 0))
    y = wide[TIMES].to_numpy()
    seen = ~np.isnan(y)

    def loss(parameters):
        factor = np.zeros((3, 3))
        factor[np.tril_indices(3)] = parameters[3:]
        total = 0
        for pattern in np.unique(seen, axis=0):
            rows = y[(seen == pattern).all(axis=1)][:, pattern]
            total -= (
                stats.multivariate_normal(parameters[:3][pattern], (factor @ factor.T)[pattern][:, pattern])
                .logpdf(rows)
                .sum()
            )
        return total

    best = optimize.minimize(loss, [0, 0, 0, 1, 0, 1, 0, 0, 1]).x
    fit = ost.fit_repeated(wide, outcome=TIMES, missing="fiml")
    np.testing.assert_allclose(fit.params, best[:3], atol=1e-4)
    assert fit.nobs == 39
    mixed = smf.mixedlm(f"y ~ 0 + C(time, levels={TIMES})", long(wide).dropna(), groups="id").fit(reml=False)
    symmetric = ost.fit_repeated(wide, outcome=TIMES, missing="fiml", covariance="compound-symmetry")
    np.testing.assert_allclose(symmetric.params, mixed.fe_params, atol=1e-4)


def test_an_empty_group_spoils_only_what_needs_it(wide):
    wide = wide.assign(sex=np.where((wide.index % 2 == 0) | (wide.group == "c"), "f", "m"))
    fit = ost.fit_repeated(wide, outcome=TIMES, between=["group", "sex"])
    assert fit.estimate("pre[c, f]").estimate.item() == pytest.approx(wide.pre[wide.group == "c"].mean())
    with pytest.raises(ost.DataError, match="No one has group=c, sex=m"):
        fit.test("pre < post")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d[(d.id == "p7") & (d.time == "post")]]), LONG, "id 'p7' has time=post twice"),
        (lambda d: d.assign(age=d.y), {**LONG, "continuous": ["age"]}, "age changes within id"),
        (lambda d: d.assign(age=3.3), {**LONG, "continuous": ["age"]}, "age is constant"),
        (lambda d: d[d.time == "pre"], LONG, "single level"),
        (lambda d: d.assign(y=d.y.mask(d.time == "pre")), LONG, "No one has a value at time=pre"),
        (lambda d: d[d.id == "p1"], LONG, "no degrees of freedom"),
        (lambda d: d, {"outcome": "y"}, "For long data, name the columns"),
        (lambda d: d, {"outcome": ["y", "age"], "subject": "id"}, "one row for each person"),
        (lambda d: d, {"outcome": ["y", "age"], "within": {"t": [1, 2, 3]}}, "one combination"),
        (lambda d: d, {**LONG, "between": ["time"]}, "Give each column one role"),
        (lambda d: d.assign(**{"y ": d.y}), {"outcome": ["y", "y "]}, "differ only by spaces"),
        (lambda d: d, {"outcome": ["y", "time"]}, "within='visit'"),
    ],
)
def test_bad_data_are_named(wide, change, options, message):
    with pytest.raises(ost.DataError, match=message):
        ost.fit_repeated(change(long(wide)), **options)


def test_unequal_groups_with_unequal_variances_warn():
    rng = np.random.default_rng(0)
    sd = np.repeat([4, 1], [15, 60])
    with pytest.warns(ost.OrderstatWarning, match="unequal variances.*covariance='by-group'"):
        ost.fit_repeated({"g": sd, "a": rng.normal(0, sd), "b": rng.normal(0, sd)}, outcome=["a", "b"], between=["g"])


def test_planned_power_is_the_noncentral_ts():
    population = ost.RepeatedPopulation([[0, 0], [0, 0.5]], correlation=0.6)
    found = ost.power(population, "t2[g2] - t1[g2] > t2[g1] - t1[g1]", n=40, rng=1).type_a
    assert within(found, stats.nct.sf(stats.t.isf(0.05, 38), 38, 0.5 / np.sqrt(0.8 / 10)), 10_000)
    one = ost.RepeatedPopulation({"pre": 0, "post": 0.5}, correlation=0.5)
    assert abs(ost.sample_size(one, "post > pre", rng=1).n - 27) <= 1  # the paired t-test at d = 0.5
    table = ost.simulate_study(one, {"mean": {"estimate": ["post - pre"]}}, n=8, replications=4000, rng=1)
    assert table.truth.item() == pytest.approx(0.5) and within(table.coverage.item(), 0.95, 4000)
    for correlation in (1, -0.6, [[2, 0, 0], [0, 1, 0], [0, 0, 1]]):
        with pytest.raises(ost.DataError, match="correlation"):
            ost.RepeatedPopulation([0, 1, 2], correlation=correlation)


@pytest.mark.parametrize("covariance", ["unstructured", "compound-symmetry"])
def test_planning_holds_the_level_of_several_rows(covariance):
    null = ost.RepeatedPopulation(np.zeros((3, 3)), correlation=0.5)
    texts = {"times": "t1 < t2 < t3", "mixed": "t1[g1] < t2[g1]; t2[g2] < t3[g2]; g1 < g3"}
    analyses = {name: {"hypothesis": text, "covariance": covariance} for name, text in texts.items()}
    table = ost.simulate_study(null, analyses, n=12, replications=4000, rng=1)
    assert table.rejection_rate[table.target != "type_c"].between(0.035, 0.065).all()


def test_a_labelled_correlation_is_matched_by_its_labels():
    matrix = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], index=list("cba"), columns=list("cba"))
    drawn = ost.RepeatedPopulation(dict.fromkeys("abc", 0), correlation=matrix).draw(5000, rng=1)
    np.testing.assert_allclose(drawn.corr().loc[list("cba"), list("cba")], matrix, atol=0.05)


def test_type_b_in_several_small_groups_has_the_p_value_of_its_null_simulation():
    data = ost.RepeatedPopulation([[1.6, 0.8, 0.4, 0]] * 4, correlation=0.5).draw(12, rng=0)
    fit = ost.fit_repeated(data, outcome=["t1", "t2", "t3", "t4"], between=["group"])
    result = fit.test("increasing(time) for each group")
    simulated = fit.test("increasing(time) for each group", method="null-simulation", draws=20_000, rng=1)
    assert 0.01 < result.type_b.pvalue < 0.1 and result.cautions == ()
    assert result.type_b.pvalue == pytest.approx(simulated.type_b.pvalue, abs=4 * simulated.type_b.mc_error)
