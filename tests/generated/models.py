"""The models under test. They come from the families' declarations, so a new family, link or option joins by itself."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import orderstat as ost
from orderstat.estimation.responses import RESPONSES
from orderstat.models import FAMILIES, family_of


@dataclass(frozen=True, eq=False)
class Model:
    options: dict
    """Those of a declared family. In a formula, `{}` stands for the study's terms."""
    outcome: str = ""
    """A key of `OUTCOMES`, where the option `family` does not say it."""
    layout: str = "independent"
    table: Callable = field(default=lambda study: study.data)
    """Gives the table that the family takes."""
    through: Callable | None = None
    """Fits a study in another way than by the family's own function."""

    @property
    def kind(self):
        return self.outcome or self.options.get("family", "gaussian")

    @property
    def link(self):
        return self.options.get("link") or RESPONSES[self.options.get("family", "gaussian")].links[0]

    @property
    def has_second_factor(self):
        return any(name in self.options for name in ("formula", "categorical", "between"))

    @property
    def name(self):
        words = [self.through.__name__] if self.through else []
        for option, value in self.options.items():
            words.append(value.replace(" ", "") if option == "formula" else f"{option}={_short(value)}")
        return ",".join(words)

    def with_options(self, **options):
        return replace(self, options={**self.options, **options})

    def options_for(self, study):
        options = dict(self.options)
        if "formula" in options:
            options["formula"] = options["formula"].format(study.terms)
        if study.frequencies:
            options["frequencies"] = study.frequencies
        return options

    def fit(self, study):
        options = self.options_for(study)
        if self.through is not None:
            return self.through(study, options)
        return family_of(options).fit(data=self.table(study), **options)


def _short(value):
    return value if isinstance(value, str) else "+".join(value) if isinstance(value, list | dict) else str(value)


def _counted(study):
    return study.data.groupby("g", as_index=False, sort=False).agg(y=("y", "sum"), n=("y", "size"))


def exported(study, options):
    """Means and their covariance, as another program would write them."""
    groups = study.data.groupby("g", sort=False).y
    cov = pd.DataFrame(np.diag(groups.var() / groups.count()), columns=groups.size().index)
    return family_of(options).fit(data=groups.mean().rename("estimate").reset_index(), **{**options, "cov": cov})


def pooled(study, options):
    """Four imputations of the covariate. Their noise depends on neither the order of the rows nor the unit."""
    data = study.data
    noises = (0.5 * data.x[data.y.notna()].std() * np.sin(1000 * number * data.w) for number in range(1, 5))
    return ost.pool([ost.fit_regression(data=data.assign(x=data.x + noise), **options) for noise in noises])


def by_statsmodels(study, options):
    if options["family"] == "gaussian":
        return ost.from_model(smf.ols(options["formula"], study.data).fit())
    family = sm.families.Poisson() if options["family"] == "poisson" else sm.families.Binomial()
    return ost.from_statsmodels(smf.glm(options["formula"], study.data, family=family).fit())


EFFECTS = {"outcome": "y", "treatment": "g"}
TEMPLATES = {
    "an effects model": [
        Model({**EFFECTS, "categorical": ["s"], "continuous": ["x"]}),
        Model({**EFFECTS, "continuous": ["z"], "measurement": {"z": ["z1", "z2", "z3"]}}, "indicators"),
    ],
    "a formula": [
        Model({"formula": "y ~ {}"}),
        Model({"formula": "cbind(y, n - y) ~ {}"}, "trials"),
        Model({"formula": "Surv(y, e) ~ {}"}, "times"),
        Model({"formula": "y ~ {}", "sampling_variance": "v"}, "effect sizes"),
        Model({"formula": "y ~ {} + (1 | id)"}, layout="units"),
    ],
    "repeated measures": [Model({"outcome": "y", "subject": "id", "within": ["g"], "between": ["s"]}, layout="people")],
    "correlations": [Model({"columns": ["y", "z"], "by": ["g"], "controls": ["x"]}, "pairs")],
    "a table of counts": [Model({"events": "y", "trials": "n", "by": "g"}, "binomial", table=_counted)],
    "a table of estimates": [Model({"cov": "cov.csv"}, through=exported)],
}
"""By the title of each declared family. Each is crossed with the family's response families, links and errors."""

FURTHER = [
    Model(EFFECTS),
    Model({**EFFECTS, "family": "binomial"}),
    Model({**EFFECTS, "continuous": ["x"], "family": "poisson", "exposure": "t"}),
    Model({**EFFECTS, "adjust": ["s", "x"]}),
    Model({**EFFECTS, "adjust": ["s", "x"], "family": "binomial"}),
    Model({**EFFECTS, "adjust": ["s"], "continuous": ["x"], "family": "poisson", "variance": "HC3"}),
    Model({**EFFECTS, "adjust": ["x"], "categorical": ["s"], "variance": "CR2", "cluster": "id"}),
    Model({"formula": "y ~ {} + offset(log(t))", "family": "poisson"}),
    Model({"formula": "Surv(entry, y, e) ~ {}"}, "times"),
    Model({"formula": "Surv(y, e) ~ {} + strata(t > 2)"}, "times"),
    Model({"formula": "y ~ {} + (1 | id)", "sampling_variance": "v"}, "effect sizes", layout="units"),
    Model({"formula": "cbind(y, n - y) ~ {} + (1 | id)", "family": "binomial"}, "trials", layout="units"),
    Model({"formula": "y ~ {} + (x | id)"}, layout="units"),
    Model({"formula": "y ~ {}"}, through=pooled),
    Model({"formula": "y ~ {}", "family": "ordinal"}, through=pooled),
    Model({"formula": "y ~ {}", "family": "binomial"}, through=by_statsmodels),
    Model({"formula": "y ~ {}", "family": "poisson"}, through=by_statsmodels),
]
"""What no declaration names: terms of a formula, and fits that come from other fits."""

CROSSED = ("family", "variance")


def _choices(family, name):
    """The declared words for an option; none if the family has no such option."""
    return [word for option in family.options if option.name == name for word in option.choices if word is not None]


def _responses(family):
    for name in _choices(family, "family"):
        yield {"family": name}
        if "link" in family.names:
            yield from ({"family": name, "link": link} for link in RESPONSES[name].links[1:])
    if not _choices(family, "family"):
        yield {}


def _errors(family):
    yield {}
    for variance in _choices(family, "variance"):
        yield {"variance": variance, "cluster": "id"} if variance == "CR2" else {"variance": variance}
    if "cluster" in family.names:
        yield {"variance": "HC1", "cluster": "id"}
        yield {"sample_weights": "w"}
        yield {"sample_weights": "w", "cluster": "id"}


def _declared(family):
    """Each template with each response and kind of errors; and the first that takes it with each other choice."""
    templates = TEMPLATES[family.title]
    for template, response, errors in product(templates, _responses(family), _errors(family)):
        if _is_accepted(family, model := template.with_options(**response, **errors)):
            yield model
    for option in family.options:
        for word in _choices(family, option.name) if option.name not in CROSSED else ():
            candidates = [template.with_options(**{option.name: word}) for template in templates]
            yield next(model for model in candidates if _is_accepted(family, model))


def _is_accepted(family, model):
    options = {name: value.format("g") if name == "formula" else value for name, value in model.options.items()}
    with suppress(ost.DataError):
        family.check(options)
        return True
    return False


MODELS = {model.name: model for model in [*(model for family in FAMILIES for model in _declared(family)), *FURTHER]}
