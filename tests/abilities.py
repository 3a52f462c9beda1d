"""The manual's table of what each model can do, from the families' own declarations."""

import re

from orderstat.models import family_of
from orderstat.models.repeated.abilities import INCOMPLETE
from tests.helpers import ROOT

PAGE = ROOT / "docs" / "limits.md"
EFFECTS = {"outcome": "y", "treatment": "g"}
LINEAR = {"formula": "y ~ g"}
REPEATED = {"outcome": "y", "subject": "id", "within": "time", "between": "g"}
ERRORS = {"": {}, "robust": {"variance": "HC3"}, "clustered": {"cluster": "school"}}
ROBUST_LIKELIHOOD = {**ERRORS, "robust": {"variance": "HC1"}}
MODELS = {
    "`fit_linear`": (LINEAR, {**ERRORS, "FIML": {"missing": "fiml"}}),
    "`fit_effects`": (EFFECTS, ERRORS),
    "`fit_effects`, binary": ({**EFFECTS, "family": "binomial"}, ERRORS),
    "`fit_effects`, counts": ({**EFFECTS, "family": "poisson"}, ERRORS),
    "`fit_effects`, latent or FIML": ({**EFFECTS, "missing": "fiml"}, ROBUST_LIKELIHOOD),
    "`fit_regression`, logistic": ({**LINEAR, "family": "binomial"}, ERRORS),
    "`fit_regression`, Poisson": ({**LINEAR, "family": "poisson"}, ERRORS),
    "`fit_regression`, gamma or negative binomial": ({**LINEAR, "family": "gamma"}, ROBUST_LIKELIHOOD),
    "`fit_regression`, ordinal or another binomial link": ({**LINEAR, "family": "ordinal"}, ROBUST_LIKELIHOOD),
    "Cox model": ({"formula": "Surv(time, event) ~ g"}, ROBUST_LIKELIHOOD),
    "meta-regression": ({**LINEAR, "sampling_variance": "v"}, {"": {}, "clustered": {"cluster": "study"}}),
    "mixed model": ({"formula": "y ~ g + (1 | id)"}, {"": {}}),
    "`fit_repeated`": (REPEATED, {"": {}, "FIML": {"missing": "fiml"}, "by group": {"covariance": "by-group"}}),
    "`fit_correlations`": ({"columns": ["a", "b"]}, {"": {}, "robust": {"variance": "robust"}}),
    "`from_counts`": ({"events": "y", "trials": "n", "by": "g"}, {"": {}}),
}


def takes_fbar(options):
    """Whether the fit has degrees of freedom: "yes", "no", or only if its errors turn out to need a dispersion."""
    family = family_of(options)
    if not family.check(options).has_df:
        return "no"
    is_default = not any(options.get(name) for name in ("variance", "cluster", "sample_weights"))
    if is_default and options.get("family") in ("binomial", "poisson"):
        return "yes" if family.check({**options, "variance": "pooled"}).has_df else "if overdispersed"
    return "yes"


def table():
    lines = [
        '| model | standard errors | `"fbar"`¹ | `"lr"`, `"score"`, GORIC² | `errors=` in null simulation³ |',
        "|---" * 5 + "|",
    ]
    for name, (shared, variants) in MODELS.items():
        for variant, changes in variants.items():
            options = {**shared, **changes}
            abilities = family_of(options).check(options)
            if shared is REPEATED and variant == "FIML":  # a plan's check allows for data without missing values
                abilities = INCOMPLETE
            answers = [takes_fbar(options), "yes" if abilities.has_likelihood else "no"]
            cells = ["" if variant else name, variant or "default", *answers, ", ".join(abilities.errors) or "none"]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def refreshed():
    """The page with the table as the declarations give it."""
    block = f"<!-- abilities -->\n\n{table()}\n\n<!-- end -->"
    return re.sub(r"<!-- abilities -->.*?<!-- end -->", lambda _: block, PAGE.read_text("utf-8"), flags=re.DOTALL)
