"""Against the real libraries, which `make test-libraries` installs. There, a missing one is a failure."""

import importlib
import os
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import orderstat as ost
from tests.helpers import ROOT, numerical_jacobian, study

library = importlib.import_module if os.environ.get("ORDERSTAT_LIBRARIES") else pytest.importorskip
DEMOCRACY = """
ind60 =~ x1 + x2 + x3
dem60 =~ y1 + y2 + y3 + y4
dem65 =~ y5 + y6 + y7 + y8
dem60 ~ a*ind60
dem65 ~ ind60 + b*dem60
"""


def agrees(fit, estimates, errors, pvalues, names=None):
    found = fit.estimate(*(f"`{name}`" for name in (fit.params.index if names is None else names)))
    np.testing.assert_allclose(found.estimate, estimates, rtol=1e-9)
    np.testing.assert_allclose(found.se, errors, rtol=1e-6)
    np.testing.assert_allclose(found.pvalue, pvalues, rtol=1e-5, atol=1e-12)


def sem(description=DEMOCRACY, kind="Model", change=lambda data: data, **options):
    semopy = library("semopy")
    model = getattr(semopy, kind)(description)
    model.fit(change(semopy.examples.political_democracy.get_data()), **options)
    return model


@pytest.mark.parametrize(("kind", "robust"), [("Model", False), ("Model", True), ("ModelMeans", False)])
def test_semopy_has_its_own_errors(kind, robust):
    model = sem(DEMOCRACY + "y1 ~~ y5", kind)
    table = model.inspect(se_robust=robust)
    table = table[table["Std. Err"] != "-"]
    columns = table[["Estimate", "Std. Err", "p-value"]].astype(float).to_numpy().T
    agrees(ost.from_model(model, robust=robust), *columns, names=table.lval + table.op + table.rval)


def test_standardized_paths_are_lavaans():
    fit = pickle.loads(pickle.dumps(ost.from_model(sem(tol=1e-12))))
    found = fit.estimate("dem60~ind60", "Std[dem60 ~ ind60]", "Std[a] * Std[b]")[["estimate", "se"]]
    np.testing.assert_allclose(found, [[1.474, 0.392], [0.448, 0.102], [0.409, 0.095]], atol=1e-3)
    result = fit.test("Std[ind60=~x2] > Std[ind60=~x1] > Std[ind60=~x3]")
    assert result.type_b.statistic == 0 and "Std[ind60=~x2]" in result.to_html()
    assert fit.test("ind60=~x2 > ind60 =~ x1").type_c.statistic == fit.test("x2~ind60 > 1").type_c.statistic


def test_every_standardized_entry_has_its_exact_gradient():
    model = sem("f =~ y1 + l*y2 + l*y3 + y4\nf ~ x1 + x2\ny5 ~ f + x1\ny2 ~~ y4")
    fit = ost.from_model(model)
    table = model.inspect(std_est=True)
    table = table[(table.op == "~") | (table.lval == table.rval)]
    names = [f"Std[{name}]" for name in table.lval + table.op + table.rval]
    np.testing.assert_allclose(fit.estimate(*names).estimate, table["Est. Std"], rtol=1e-8)
    for name in [*names, "Std[y4~~y2]"]:
        atom = fit._model.vocabulary._standardized(name[4:-1])
        numerical = numerical_jacobian(lambda theta, atom=atom: atom(theta[None])[0], fit._model.theta)
        np.testing.assert_allclose([fit._model.vocabulary.resolve(name).coefficients], numerical, atol=1e-7)
    residual = fit.estimate("y2~~y4 / sqrt(y2~~y2 * y4~~y4)", "Std[y2~~y4]")
    np.testing.assert_allclose(*residual[["estimate", "se"]].to_numpy())
    with pytest.raises(ost.HypothesisError, match="labels several"):
        fit.estimate("Std[l]")


def test_semopy_fits_whose_errors_are_wrong_are_not_passed_off():
    with pytest.raises(ost.DataError, match="ignore a CONSTRAINT"):
        ost.from_model(sem(DEMOCRACY + "CONSTRAINT(a = b)"))
    with pytest.raises(ost.DataError, match="not identified"):
        ost.from_model(sem("f =~ x1 + x2"))
    with pytest.warns(ost.OrderstatWarning, match="do not hold for this objective"):
        ost.from_model(sem("f =~ y1 + y2 + y3 + y4", obj="ULS"))
    with pytest.warns(ost.OrderstatWarning, match="incomplete rows"):
        ost.from_model(sem("f =~ y1 + y2 + y3 + y4", change=lambda data: data.assign(y1=data.y1.mask(data.index < 9))))
    with pytest.raises(ost.DataError, match="no estimates"):
        ost.from_model(library("semopy").Model(DEMOCRACY))


@pytest.mark.parametrize("debiased", [False, True])
@pytest.mark.parametrize("cov_type", ["unadjusted", "robust", "clustered"])
def test_linearmodels(data, debiased, cov_type):
    models = library("linearmodels")
    options = {"cov_type": cov_type, "debiased": debiased}
    iv = options | ({"clusters": data.site} if cov_type == "clustered" else {})
    panel = data.assign(time=data.groupby("site").cumcount()).set_index(["site", "time"])
    fits = [
        models.IV2SLS.from_formula("y ~ 1 + g + [z ~ v]", data).fit(**iv),
        models.IVGMM.from_formula("y ~ 1 + g + [z ~ v + w]", data).fit(**iv),
        *(
            model.from_formula(formula, panel).fit(**options, **({"cluster_entity": True} if "clusters" in iv else {}))
            for model, formula in [(models.PanelOLS, "y ~ g + z + EntityEffects"), (models.RandomEffects, "y ~ 1 + z")]
        ),
    ]
    for fitted in fits:
        fit = ost.from_model(fitted)
        agrees(fit, fitted.params, fitted.std_errors, fitted.pvalues)
        assert fit._model.description.clusters == (30 if cov_type == "clustered" or fitted is fits[-1] else None)
    assert ost.from_model(fits[0]).test("gb = gc = 0", statistic="wald").pvalue == pytest.approx(
        fits[0].wald_test(np.eye(4)[1:3]).pval
    )


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "site"}])
def test_pyfixest(data, vcov):
    fixest = library("pyfixest")
    fits = [
        fixest.feols("y ~ C(g) + z | site", data, vcov=vcov),
        fixest.feols("y ~ i(x, ref=0) | site | z ~ v", data, vcov=vcov),
        fixest.fepois("count ~ g + z | k", data, vcov=vcov),
        fixest.feglm("binary ~ g + z", data, family="logit", vcov=vcov),
    ]
    for fitted in fits:
        agrees(ost.from_model(fitted), fitted.coef(), fitted.se(), fitted.pvalue())
    with pytest.warns(ost.OrderstatWarning, match="only 6 equal clusters"):
        ost.from_model(fixest.feols("y ~ z", data.assign(few=data.site % 6), vcov={"CRV1": "few"}))
    with pytest.raises(ost.DataError, match="fetch_model"):
        ost.from_model(fixest.feols("y + v ~ z", data))


@pytest.fixture
def survival(data):
    times = pd.DataFrame({"t": np.exp(data.y).round(1) + 0.1, "e": data.binary})
    return times.join(data[["g", "z", "site", "k"]]).set_axis(np.arange(len(data))[::-1] // 2)


def has_its_summary(fit, fitter):
    agrees(fit, *(fitter.summary[column] for column in ("coef", "se(coef)", "p")))


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"cluster_col": "site"}, {"robust": True, "strata": ["k"]}])
def test_cox_models_have_the_errors_that_lifelines_prints(survival, options):
    survival = survival.reset_index(drop=True) if "strata" in options else survival
    fitter = library("lifelines").CoxPHFitter().fit(survival, "t", "e", formula="g + z", **options)
    has_its_summary(ost.from_model(fitter, data=survival), fitter)
    if options:
        with pytest.raises(ost.DataError, match="data="):
            ost.from_model(fitter)
        with pytest.raises(ost.DataError, match="very data"):
            ost.from_model(fitter, data=survival.iloc[5:])


def test_other_survival_models(survival):
    lifelines = library("lifelines")
    survival = survival.reset_index(drop=True)
    aft = lifelines.WeibullAFTFitter().fit(survival, "t", "e", formula="g + z")
    varying = survival[["t", "e", "z"]].assign(start=0.0).reset_index()
    for fitter in (
        aft,
        lifelines.WeibullFitter().fit(survival.t, survival.e),
        lifelines.CoxTimeVaryingFitter().fit(varying, id_col="index", event_col="e", stop_col="t"),
    ):
        found = ost.from_model(fitter)
        np.testing.assert_allclose(np.sqrt(np.diag(found.cov)), fitter.summary["se(coef)"])
        assert found.nobs == 240
    assert ost.from_model(aft).estimate("g[T.b]").estimate.item() == aft.params_["lambda_", "g[T.b]"]
    with pytest.raises(ost.DataError, match="no robust covariance"):
        ost.from_model(lifelines.WeibullAFTFitter().fit(survival, "t", "e", formula="z", robust=True))
    with pytest.raises(ost.DataError, match="no covariance"):
        ost.from_model(lifelines.KaplanMeierFitter().fit(survival.t))


@pytest.mark.parametrize("page", ["embedding.md", "mediation.md"])
def test_the_manuals_structural_equation_models_print_what_it_shows(page, capsys):
    library("semopy")
    text = (ROOT / "docs" / page).read_text("utf-8")
    examples = re.findall(r"```python\n(.*?)```\s*```text\n(.*?)```", text, re.DOTALL)
    assert examples
    names = {}
    for code, shown in examples:
        exec(code, names)
        assert capsys.readouterr().out.split() == shown.split()


def test_semopy_fits_with_wrong_estimates_are_refused():
    with pytest.raises(ost.DataError, match="every mean to be 0"):
        ost.from_model(sem("y1 ~ x1", obj="FIML"))
    with pytest.raises(ost.DataError, match="on its BOUND"):
        ost.from_model(sem("y1 ~ a*x1\nBOUND(3, 4) a"))
    refitted = sem("y1 ~ x1 + x2", change=lambda data: data[:30].copy())
    refitted.fit(library("semopy").examples.political_democracy.get_data())
    with pytest.raises(ost.DataError, match="clean_slate"):
        ost.from_model(refitted)


@pytest.mark.parametrize(("kind", "objective"), [("Model", "MLW"), ("Model", "GLS"), ("ModelMeans", "ML")])
def test_semopy_is_continued_to_the_optimum(data, kind, objective):
    data = data.assign(v=20000 * data.v)
    model = sem("v ~ z\ny ~ v + z", kind, lambda _: data, obj=objective)
    before = model.param_vals.copy()
    with pytest.warns(ost.OrderstatWarning, match="continued to the optimum"):
        found = ost.from_model(model).estimate("v~z").iloc[0]
    regression = stats.linregress(data.z, data.v)
    assert (found.estimate, found.se) == pytest.approx((regression.slope, regression.stderr * np.sqrt(238 / 240)))
    np.testing.assert_array_equal(model.param_vals, before)


def test_semopy_with_a_penalty_warns_and_its_wrong_errors_are_refused():
    with pytest.warns(ost.OrderstatWarning, match="penalised"):
        ost.from_model(sem("y1 ~ x1", regularization=(lambda theta: theta[0] ** 2, None)))
    with pytest.raises(ost.DataError, match="wrong for ModelMeans"):
        ost.from_model(sem("y1 ~ x1", "ModelMeans"), robust=True)
    with pytest.raises(ost.DataError, match="wrong under REML"):
        ost.from_model(sem("y1 ~ x1", "ModelMeans", obj="REML"))


def test_a_standardized_loading_is_tested_alike_whichever_indicator_is_first():
    data = library("semopy").examples.holzinger39.get_data()
    z = (0.42360 - 0.515) / 0.05962  # R: lavaan::standardizedSolution
    found = []
    for indicators in ("x1 + x2 + x3", "x2 + x1 + x3"):
        description = f"visual =~ {indicators}\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9"
        fit = ost.from_model(sem(description, change=lambda _: data, tol=1e-12))
        assert fit.test("Std[visual=~x2] > .515").type_b.pvalue == pytest.approx(stats.norm.cdf(z), rel=1e-3)
        ratio = fit.test("Std[visual=~x2] / Std[visual=~x3] > .9").type_b.pvalue
        found.append((ratio, fit.compare("Std[visual=~x2] > .515").table.weight.iloc[0]))
    assert found[0] == pytest.approx(found[1], rel=1e-4)


PANEL = study(400, 3).assign(
    site=np.arange(400) // 10,
    period=np.arange(400) % 10,
    treated=(np.arange(400) < 10) * 1.0,
    time=lambda d: np.exp(-d.y),
    event=lambda d: d.binary * (d.g != "a"),
)


@pytest.mark.parametrize("kind", ["panel", "iv", "absorbing", "system", "feols", "feols iv", "fepois", "cox"])
def test_one_treated_cluster_of_forty_warns(kind):
    models, fixest, lifelines = map(library, ("linearmodels", "pyfixest", "lifelines"))
    clustered = {"cov_type": "clustered", "clusters": PANEL.site.to_numpy()}
    absorbed = PANEL[["period"]].astype("category")
    fit_model = {
        "panel": lambda x: models.PooledOLS.from_formula(f"y ~ 1 + {x}", PANEL.set_index(["site", "period"])).fit(
            cov_type="clustered", cluster_entity=True
        ),
        "iv": lambda x: models.IV2SLS.from_formula(f"y ~ 1 + [v ~ {x}]", PANEL).fit(**clustered),
        "absorbing": lambda x: models.AbsorbingLS(PANEL.y, PANEL[[x]], absorb=absorbed).fit(**clustered),
        "system": lambda x: models.SUR.from_formula({"a": "v ~ 1 + w", "b": f"y ~ 1 + {x}"}, PANEL).fit(**clustered),
        "feols": lambda x: fixest.feols(f"y ~ {x} | period", PANEL, vcov={"CRV1": "site"}),
        "feols iv": lambda x: fixest.feols(f"y ~ 1 | v ~ {x}", PANEL, vcov={"CRV1": "site"}),
        "fepois": lambda x: fixest.fepois(f"count ~ {x}", PANEL, vcov={"CRV1": "site"}),
        "cox": lambda x: lifelines.CoxPHFitter().fit(PANEL, "time", formula=x, cluster_col="site"),
    }[kind]
    options = {"data": PANEL} if kind == "cox" else {}
    assert ost.from_model(fit_model("z"), **options)._model.description.clusters == 40
    with pytest.warns(ost.OrderstatWarning, match="only 1 equal clusters"):
        ost.from_model(fit_model("treated"), **options)


@pytest.mark.filterwarnings("ignore:The error of")
def test_two_way_clusters_are_accepted_and_repaired_as_in_r():
    fixest = library("pyfixest")
    options = {"vcov": {"CRV1": "site+period"}, "ssc": fixest.ssc(G_df="conventional")}
    plain = fixest.feols("y ~ z", PANEL, **options)
    agrees(ost.from_model(plain), plain.coef(), plain.se(), plain.pvalue())
    with pytest.warns(ost.OrderstatWarning, match="negative eigenvalues"):
        fit = ost.from_model(fixest.feols("y ~ z + C(period)", PANEL, **options))
    # R: sqrt(diag(sandwich::vcovCL(lm(y ~ z + factor(period)), cluster = ~ site + period, fix = TRUE)))
    np.testing.assert_allclose(fit.estimate("Intercept", "z").se, [0.063963045, 0.045149213], rtol=1e-6)


def test_fama_macbeth_rests_on_its_periods():
    results = library("linearmodels").FamaMacBeth.from_formula("y ~ 1 + z", PANEL.set_index(["site", "period"])).fit()
    with pytest.warns(ost.OrderstatWarning, match="only 10 periods"):
        ost.from_model(results)


def test_separation_is_found_in_pyfixest_and_lifelines():
    fixest, lifelines = library("pyfixest"), library("lifelines")
    for results, options in [
        (fixest.fepois("event ~ g + z | period", PANEL, vcov="hetero"), {}),
        (fixest.feglm("event ~ g + z | period", PANEL, family="logit"), {}),
        (fixest.feglm("event ~ g + z", PANEL, family="probit"), {}),
        (lifelines.CoxPHFitter().fit(PANEL, "time", "event", formula="g", robust=True), {"data": PANEL}),
        (lifelines.LogNormalAFTFitter().fit(PANEL, "time", "event", formula="g"), {}),
    ]:
        with pytest.warns(ost.OrderstatWarning, match="separation"):
            ost.from_model(results, **options)


def test_a_fixed_effect_without_events_does_not_disturb_the_coefficients():
    data = PANEL.assign(count=PANEL["count"] * (PANEL.site > 0), binary=PANEL.binary.where(PANEL.site > 0, 1))
    fixest = library("pyfixest")
    for results in (fixest.fepois("count ~ z | site", data), fixest.feglm("binary ~ z | site", data, family="logit")):
        agrees(ost.from_model(results), results.coef(), results.se(), results.pvalue())


def test_pyfixest_fits_that_are_unfinished_or_cannot_be_checked_warn():
    fixest = library("pyfixest")
    with pytest.warns(ost.OrderstatWarning, match="did not converge"):
        ost.from_model(fixest.fepois("count ~ z", PANEL, iwls_maxiter=1))
    # It stalls where the extreme row's probability rounds to 1, and calls that convergence.
    extreme = PANEL.assign(z=PANEL.z.where(PANEL.index > 0, 20), high=((PANEL.y > 0) | (PANEL.index == 0)) * 1)
    with pytest.warns(ost.OrderstatWarning, match="short of"):
        ost.from_model(fixest.feglm("high ~ z", extreme, family="probit"))
    with pytest.warns(ost.OrderstatWarning, match="without lean"):
        ost.from_model(fixest.feols("y ~ z", PANEL, vcov={"CRV1": "site"}, lean=True))


def test_case_weights_count_as_subjects():
    lifelines = library("lifelines")
    data = PANEL[["time", "binary", "z"]].assign(cases=PANEL.x + 1)
    repeated = data.loc[data.index.repeat(data.cases)].drop(columns="cases").reset_index(drop=True)
    weighted = lifelines.WeibullAFTFitter().fit(data, "time", "binary", weights_col="cases")
    found, expected = (
        ost.from_model(each).compare("z = -0.6", criterion="bf").table.weight.iloc[0]
        for each in (weighted, lifelines.WeibullAFTFitter().fit(repeated, "time", "binary"))
    )
    assert found == pytest.approx(expected, rel=1e-2)
    halves = pd.concat([data.assign(start=0.0, time=data.time / 2, binary=0), data.assign(start=data.time / 2)])
    columns = {"event_col": "binary", "weights_col": "cases"}
    varying = lifelines.CoxTimeVaryingFitter().fit(halves.reset_index(), id_col="index", stop_col="time", **columns)
    cox = lifelines.CoxPHFitter().fit(data, "time", **columns)
    assert ost.from_model(varying).nobs == ost.from_model(cox).nobs == len(repeated)
    with pytest.warns(ost.OrderstatWarning, match="robust=True"):
        ost.from_model(lifelines.CoxPHFitter().fit(data.assign(cases=PANEL.w), "time", **columns))


@pytest.mark.parametrize("kind", ["kernel", "DK", "DK without data", "NW"])
def test_kernel_errors_from_a_short_panel_warn(kind):
    def fitted(data):
        if kind == "kernel":
            panel = data.set_index(["site", "period"])
            return library("linearmodels").PooledOLS.from_formula("y ~ 1 + z", panel).fit(cov_type="kernel")
        options = {"time_id": "period", "panel_id": "site", "lag": 1}
        return library("pyfixest").feols("y ~ z", data, vcov=kind[:2], vcov_kwargs=options, store_data=len(kind) == 2)

    long = PANEL.assign(site=np.arange(400) // 100, period=np.arange(400) % 100)
    ost.from_model(fitted(long))
    with pytest.warns(ost.OrderstatWarning, match="only . (equal )?(periods|independent)"):
        ost.from_model(fitted(long[long.period < 4]))


@pytest.mark.parametrize("kind", ["between", "iv", "system", "feols"])
def test_robust_errors_with_one_treated_unit_warn(kind):
    models = library("linearmodels")
    rows = PANEL[PANEL.period == 0]
    fit_model = {
        "between": lambda x: models.BetweenOLS.from_formula(
            f"y ~ 1 + {x}", PANEL.assign(half=PANEL.site % 2).set_index(["site", "period"])
        ).fit(cov_type="robust"),
        "iv": lambda x: models.IV2SLS.from_formula(f"y ~ 1 + {x}", rows).fit(),
        "system": lambda x: models.SUR.from_formula({"a": "v ~ 1", "b": f"y ~ 1 + {x}"}, rows).fit(),
        "feols": lambda x: library("pyfixest").feols(f"y ~ {x}", rows, vcov="hetero"),
    }[kind]
    rows = rows.assign(half=rows.site % 2)
    ost.from_model(fit_model("half"))
    with pytest.warns(ost.OrderstatWarning, match="only 1 equally weighted rows"):
        ost.from_model(fit_model("treated"))


def test_a_system_fitted_by_gmm_keeps_its_errors():
    models = library("linearmodels")
    results = models.IVSystemGMM.from_formula({"a": "v ~ 1 + [x ~ w + z]", "b": "y ~ 1 + z"}, PANEL).fit()
    fit = ost.from_model(results)
    assert fit.nobs == 400 and np.sqrt(np.diag(fit.cov)) == pytest.approx(results.std_errors.to_numpy())


def test_a_system_counts_its_people_and_random_effects_their_groups():
    models = library("linearmodels")
    assert ost.from_model(models.SUR.from_formula({"a": "v ~ 1 + w", "b": "y ~ 1 + z"}, PANEL).fit()).nobs == 400
    results = models.RandomEffects.from_formula("y ~ 1 + z", PANEL.set_index(["site", "period"])).fit()
    found = ost.from_model(results).compare({"h": "z = 0"}, criterion="bf").table["value"].iloc[0]
    assert found == pytest.approx(np.sqrt(40) * np.exp(-(results.tstats["z"] ** 2) / 2), rel=1e-6, abs=0)


@pytest.mark.parametrize("scale", [1e-3, 1e3, 1e5])
def test_semopy_is_continued_whatever_the_units_of_a_marker(scale):
    rng = np.random.default_rng(1)
    factor = rng.normal(size=400)
    data = pd.DataFrame(
        {f"x{i}": loading * factor + rng.normal(size=400) for i, loading in enumerate([1, 0.6, 0.8], 1)}
    )
    with pytest.warns(ost.OrderstatWarning, match="continued"):
        fit = ost.from_model(sem("f =~ x1 + x2 + x3", change=lambda _: data.assign(x1=data.x1 * scale)))
    r = data.corr().to_numpy()  # three indicators have a closed form
    assert fit.estimate("Std[f=~x2]").estimate.iloc[0] == pytest.approx(np.sqrt(r[0, 1] * r[1, 2] / r[0, 2]), rel=1e-6)
