"""Which model a formula and its options ask for, and what can be checked about that without data."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from ..._options import listing
from ...errors import DataError
from ...estimation.family import Kind, Option, check_choices
from ...estimation.names.marginal_means import PREDICTORS
from ...estimation.options import (
    CLUSTER,
    ESTIMATOR,
    FREQUENCIES,
    MISSING,
    ROBUST,
    SAMPLE_WEIGHTS,
    resolve_variance,
)
from ...estimation.responses import RESPONSES, Survival
from ...estimation.responses.base import Normal, Response
from ...frames.formulas.parsing.formula import Formula, parse_formula
from ...inference.model import Model

OPTIONS = (
    Option("formula", Kind.TEXT, "A regression such as 'y ~ group + age + (1 | id)', in place of an effects model."),
    Option("family", Kind.TEXT, "For a formula also negative-binomial, gamma or ordinal.", tuple(RESPONSES)),
    Option("link", Kind.TEXT, "For binomial: probit, cloglog or log. For ordinal: probit. For gamma: inverse."),
    FREQUENCIES,
    Option("sampling_variance", Kind.COLUMN, "For a meta-regression: the column of the studies' variances."),
    ESTIMATOR,
    Option("variance", Kind.TEXT, "", (None, "pooled", "quasi", *ROBUST)),
    CLUSTER,
    SAMPLE_WEIGHTS,
    MISSING,
)


@dataclass(frozen=True, eq=False)
class Request:
    """What a formula and its options ask for, with the defaults filled in."""

    family: type[Response]
    link: str
    variance: str
    is_default_variance: bool
    is_mixed: bool
    is_meta: bool

    @classmethod
    def of(cls, formula: Formula, options: Mapping[str, Any]) -> "Request":
        """Return the request of a formula and its options, and refuse options that do not go together."""
        check_choices(OPTIONS, options)
        family = _family(formula, options)
        link = _link(family, options.get("link"))
        # Least squares and a link that fit_effects has too get the sandwiches with leverages by default.
        has_leverage = (family is Normal or link == family.effects_link) and options.get("missing") != "fiml"
        is_meta = options.get("sampling_variance") is not None
        # A meta-regression's studies are clusters as they stand.
        cluster = (
            options["sampling_variance"] if is_meta and options.get("variance") == "CR2" else options.get("cluster")
        )
        variance = resolve_variance(
            options.get("variance"), cluster, options.get("sample_weights"), has_leverage=has_leverage
        )
        request = cls(family, link, variance, options.get("variance") is None, bool(formula.random), is_meta)
        if not request.is_least_squares:
            request._refuse_unused(options)
        request._check_variance(formula, options)
        return request

    @property
    def is_least_squares(self) -> bool:
        return self.family is Normal and not (self.is_mixed or self.is_meta)

    @property
    def has_effects_defaults(self) -> bool:
        """Whether `fit_effects` has this family and link too, so that the fit takes the same defaults."""
        return self.link == self.family.effects_link

    @property
    def title(self) -> str:
        """The model's name as a heading, such as "Meta-regression"."""
        if self.is_meta:
            return "Multilevel meta-regression" if self.is_mixed else "Meta-regression"
        if self.is_mixed:
            return f"Mixed {self.family.title.lower().replace('poisson', 'Poisson')}"
        return self.family.title

    @property
    def in_words(self) -> str:
        """The model as a paper names it, such as "a binomial regression (logit link)"."""
        name = self.title if self.title.startswith(("Poisson", "Cox")) else self.title[0].lower() + self.title[1:]
        link = "" if self.link == "identity" or self.title.startswith("Cox") else f" ({self.link} link)"
        return f"{'an' if name[0] in 'aeiou' else 'a'} {name}{link}"

    def described(self, model: Model, formula: Formula) -> Model:
        """Return the model with the words for its outcome and for the scale of its estimates."""
        return model.described(
            outcome=formula.outcome.name if self.family is Normal else f"{formula.outcome.name} (linear predictor)",
            ratio_of={"logit": "odds", "log": self.family.ratio_under_log}.get(self.link, ""),
            predictor=PREDICTORS.get(self.link, "linear predictor"),
        )

    @property
    def _words(self) -> str:
        """The kind of model, as an error message names it."""
        if self.is_mixed or self.is_meta:
            return "a meta-regression" if self.is_meta else "a mixed model"
        return "a Cox model" if self.family is Survival else f"family={self.family.name!r}"

    @property
    def _variances(self) -> Collection[str]:
        """The values of the option `variance` that this kind of model has."""
        if self.is_mixed:
            return ("pooled",)
        return ("pooled", "CR2") if self.is_meta else self.family.variances

    def _refuse_unused(self, options: Mapping[str, Any]) -> None:
        """Refuse the options that this kind of model cannot honour."""
        if self.is_meta and self.family is not Normal:
            raise DataError("sampling_variance is for effect sizes, one in each row. Leave family out.")
        if self.is_mixed and not self.family.has_independent_rows:
            raise DataError(
                "A Cox model takes no random terms. For errors that allow for the units, leave them out "
                "and use cluster."
            )
        is_unused = {
            "cluster": self.is_mixed,
            "sample_weights": self.is_mixed or self.is_meta or not self.family.has_independent_rows,
            "estimator": self.is_meta,
        }
        for name in is_unused:
            if is_unused[name] and options.get(name) is not None:
                raise DataError(f"{name} is not available for {self._words}. Leave it out.")
        if options.get("missing") == "fiml":
            raise DataError(
                f"missing='fiml' is not available for {self._words}. Leave it out, or impute the data and use pool."
            )
        if self.family is not Normal and options.get("estimator") == "ols":
            raise DataError("This model needs maximum likelihood. Leave estimator out.")

    def _check_variance(self, formula: Formula, options: Mapping[str, Any]) -> None:
        """Refuse errors that the model lacks, a dispersion for binary rows, and pooled errors for sampling weights."""
        is_binary = self.family.name == "binomial" and formula.pair != "cbind"
        needs_sandwich = not self.is_least_squares and options.get("sample_weights") is not None
        variance = self.variance
        is_unsuitable = (variance == "quasi" and is_binary) or (variance == "pooled" and needs_sandwich)
        if variance not in self._variances or is_unsuitable:
            raise DataError(f"variance={variance!r} is not available for this model. Leave it out.")


def _family(formula: Formula, options: Mapping[str, Any]) -> type[Response]:
    """Return the response family that is asked for, and refuse a formula whose special terms do not suit it."""
    family: str = options.get("family", "gaussian")
    if formula.pair == "Surv" and family != "gaussian":
        raise DataError("Surv(time, event) makes this a Cox model. Leave family out.")
    if formula.pair == "cbind" and family != "binomial":
        raise DataError("cbind(yes, no) holds the events and the non-events. Use it with family='binomial'.")
    if formula.strata and formula.pair != "Surv":
        raise DataError(
            "strata() belongs to a Cox model, Surv(time, event) ~ .... Elsewhere, add the factor as a term."
        )
    if formula.offsets and family == "gaussian" and formula.pair != "Surv":
        raise DataError("Subtract the offset from the outcome, as in 'y - baseline ~ g'; for counts, give family.")
    return Survival if formula.pair == "Surv" else RESPONSES[family]


def _link(family: type[Response], link: str | None) -> str:
    """Return the link that is asked for, or the family's default; and refuse one that the family lacks."""
    default, *others = family.links
    if link and (link not in family.links or family is Survival):
        fix = f"Leave it out, or use {listing(map(repr, others), separator=' or ')}" if others else "Leave it out"
        raise DataError(f"link={link!r} is not available for this family. {fix}.")
    return link or default


def formula_names(options: Mapping[str, Any]) -> set[str]:
    """Return the names that the formula among these options mentions."""
    return parse_formula(options["formula"], with_specials=True).mentioned
