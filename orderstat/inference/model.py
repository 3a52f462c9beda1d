"""What a model hands to the core. Nothing in this package knows a model class."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array, indices, norms
from .._options import listing
from ..errors import Applies, Caution, DataError
from ..language.expressions import Rows
from ..language.links import straightened
from ..language.vocabulary import Vocabulary
from .estimates import Estimates
from .observed import Observed
from .sampling import Sampler

if TYPE_CHECKING:
    from ..frames.formulas.matrix.evaluation import Source


@dataclass(frozen=True, eq=False)
class Gaps:
    """Directions in the parameters about which the data say nothing, each with the reason."""

    directions: Array
    reasons: Sequence[str]


class Method(str):
    """A note on a model that its paragraph for a paper has to give, as that on the kind of errors is."""


@dataclass(frozen=True, eq=False)
class Description:
    """What a report says about a model."""

    title: str
    nobs: int | None
    assumptions: Sequence[str] = ()
    outcome: str = ""
    legend: dict[str, str] = field(default_factory=dict)
    clusters: int | None = None
    """The number of clusters, if the rows are not independent."""
    groups: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    """For each factor, the number of rows or people with each label."""
    ratio_of: str = ""
    """What the model is linear in the logarithm of: `odds`, `risk`, `rate`, `hazard` or `mean`."""
    predictor: str = "linear predictor"
    """The words for what the model is linear in, where `ratio_of` is empty."""
    components: Sequence[Mapping[str, Any]] = ()
    """A mixed model's standard deviations."""
    observed: Observed | None = None
    event: str = ""
    """Which value of the outcome counts as the event, such as `cured = 1`."""
    analysis: str = ""
    """What was done, as it follows "We" in a paper: `fitted a linear regression of y on dose and age`."""
    dispersion: float | None = None
    """A regression's dispersion, as `RegressionPopulation` takes it; or a meta-regression's between-study variance."""


SANDWICH = "robust errors, clusters and sampling weights do not come from one"
"""The reason why a fit with sandwich errors has no likelihood."""


@dataclass(frozen=True, eq=False)
class Methods:
    """How a model is restricted, tested and compared."""

    maximum_likelihood: bool = False
    """Whether restricted estimates maximise the likelihood, rather than minimise the distance."""
    no_likelihood: str = "this fit has no likelihood"
    n_parameters: int | None = None
    """The number of parameters that an information criterion counts, variances included."""
    default_statistic: str | None = None
    why_default: str = ""
    pools_by_precision: bool = True
    """Whether a trend test may weight doses by their precision. It may not where that depends on their estimates."""
    balanced_root: Callable[[], Array] | None = None
    """The covariance factor as if all groups had the same size, for a Bayes factor's prior."""
    inadmissible: Callable[[Array], list[str]] | None = None
    """A function that names what is wrong with restricted estimates, such as a negative variance."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """How a model draws under a null hypothesis."""

    sampler: Sampler | None = None
    permutations: Callable[[Array], Sampler] | None = None
    """A function from the Jacobian of a null hypothesis to the sampler of its permutation test."""


@dataclass(frozen=True, eq=False)
class SecondOpinion:
    """The same model under weaker assumptions, and the hint in the data that a claim should be checked against it."""

    weaker: Callable[[], "Model"] | None = None
    option: str = ""
    """The option by which a user gets the weaker model, such as "variance='HC3'"."""
    doubt: str = ""
    """What is wrong with the data, as the start of a sentence. Without a doubt, no claim is checked."""
    margin: float = 0.0
    """Where the weaker model is too liberal as well: how far beyond its critical z a claim must lie."""
    errors: tuple[str, ...] = ()
    """Kinds of null simulation that hold their level all the same, and so need no margin; the best comes first."""
    is_faint: bool = False
    """Whether clean data often give a hint as strong as this one."""
    for_claim: Callable[[Array], tuple[str, float]] | None = None
    """A function from a claim's Jacobian to the doubt and the margin that hold for the groups which it compares."""

    def about(self, rows: Rows, theta: Array) -> "SecondOpinion":
        """Return this opinion with the doubt and the margin that hold for the claim that has these rows."""
        if self.for_claim is None:
            return self
        doubt, margin = self.for_claim(rows.at(theta)[1])
        return replace(self, doubt=doubt, margin=margin)

    def doubting(self, doubt: str, margin: float = 0.0, *, is_faint: bool = False) -> "SecondOpinion":
        """Return this opinion with one more doubt, which null simulation does not remove."""
        both = f"{self.doubt}; {doubt[0].lower()}{doubt[1:]}" if self.doubt else doubt
        return replace(
            self,
            doubt=both,
            margin=max(self.margin, margin),
            errors=(),
            for_claim=None,
            is_faint=is_faint and (self.is_faint or not self.doubt),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveOpinion(SecondOpinion):
    """The second opinion on a curve that fits badly. Its weaker model has a freer curve, and other parameters."""

    advice: str


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model's names, estimates and abilities: all that testing, restricting and comparing need of it."""

    vocabulary: Vocabulary
    estimates: Estimates
    description: Description
    methods: Methods = Methods()
    simulation: Simulation = Simulation()
    gaps: Gaps | None = None
    cautions: Sequence[Caution] = ()
    second_opinion: SecondOpinion = SecondOpinion()
    extension: Callable[["Model", Sequence[str]], "Model"] | None = None
    """A function that returns the larger model in which some texts' names, such as `Std[x]`, have a meaning."""
    curve_opinions: Sequence[CurveOpinion] = ()
    draws: Array | None = None
    """`(draws, parameters)`: the bootstrap or posterior draws that the estimates summarise, if they do."""
    source: "Source | None" = None
    """The rows to which a formula was fitted, for a study that is planned after this one."""

    def described(self, **changes: Any) -> "Model":
        """Return the model with these fields of its description replaced."""
        return replace(self, description=replace(self.description, **changes))

    def with_methods(self, **changes: Any) -> "Model":
        return replace(self, methods=replace(self.methods, **changes))

    def noting(self, *assumptions: str, cautions: Iterable[Caution] = ()) -> "Model":
        """Return the model with these assumptions and cautions added after those that it has."""
        model = self.described(assumptions=[*self.description.assumptions, *assumptions]) if assumptions else self
        return replace(model, cautions=[*self.cautions, *cautions]) if cautions else model

    def cautions_that(self, applies: Applies) -> list[Caution]:
        return [caution for caution in self.cautions if caution.applies is applies]

    @property
    def notes(self) -> list[str]:
        """What every report says: the assumptions, and the cautions about the data."""
        event = [f"The event is {self.description.event}."] if self.description.event else []
        return [*event, *self.description.assumptions, *self.cautions_that(Applies.ALWAYS)]

    @property
    def notes_for_a_paper(self) -> list[str]:
        """The notes that a paragraph for a paper has to give, such as that on the kind of errors."""
        return [note for note in self.notes if isinstance(note, Method)]

    def covering(self, *hypotheses: Any) -> "Model":
        """Return the model, extended by any parameters that the names in these hypotheses or expressions need."""
        if self.extension is None:
            return self
        texts = (getattr(hypothesis, "text", hypothesis) for hypothesis in hypotheses)
        return self.extension(self, [text for text in texts if isinstance(text, str)])

    @property
    def theta(self) -> Array:
        return np.asarray(self.estimates.theta[0])

    @property
    def root(self) -> Array:
        return np.asarray(self.estimates.root[0])

    @cached_property
    def probe(self) -> tuple[Array, Array]:
        """A typical point, which is usually the estimates, and their standard errors."""
        start = self.estimates.likelihood.start
        return (self.theta if start is None else start[0]), norms(self.root)

    def for_likelihood(self) -> "Model":
        """Return the model from which to search the likelihood: at a finite point, if estimates are infinite."""
        if self.estimates.likelihood.at_infinity is None:
            return self
        theta, root = self.estimates.likelihood.at_infinity
        return replace(self, estimates=replace(self.estimates, theta=theta[None], root=root[None]))

    def without_data(self, *, keep_likelihood: bool = False) -> "Model":
        """Return the model reduced to what a stored result needs, which is chiefly its names and estimates."""
        estimates = self.estimates if keep_likelihood else self.estimates.without_likelihood
        methods = Methods(self.methods.maximum_likelihood and keep_likelihood)
        return Model(self.vocabulary, estimates, self.description, methods, gaps=self.gaps, cautions=self.cautions)

    def shown(self, theta: Array) -> dict[str, float]:
        """Return the visible parameters by name, on the scale on which they are reported."""
        return self.by_name(self.vocabulary.displayed(theta)[0])

    def by_name(self, values: Array) -> dict[str, float]:
        """Return the values of the visible parameters by name, with NaN where the data do not determine one."""
        values = values if self.gaps is None else np.where(self.gaps.directions.any(axis=1), np.nan, values)
        return {self.vocabulary.parameters[i]: float(values[i]) for i in self.vocabulary.shown}

    def at_edge(self, rows: Rows) -> Array:
        """Mark each row that is curved and involves a proportion of 0 or 1, so that its error means nothing."""
        is_flat = np.abs(self.vocabulary.displayed(self.theta)[1]) < 1e-8
        if not is_flat.any():
            return np.zeros(len(rows), dtype=bool)
        straight = straightened(rows)
        return np.asarray(straight.mix.any(axis=1) & straight.magnitude(self.probe[0])[:, is_flat].any(axis=1))

    def obstacles(self, rows: Rows) -> list[list[str]]:
        """Return, for each row, the reasons why it cannot be estimated; they are empty where it can."""
        if self.gaps is None:
            return [[] for _ in range(len(rows))]
        theta, errors = self.probe
        touched = np.zeros((len(rows), len(self.gaps.reasons)), dtype=bool)
        # A second point finds dependence that happens to vanish at the estimates.
        for point in (theta, theta + 0.1 * errors * np.sin(np.arange(len(theta)) + 1)):
            with np.errstate(invalid="ignore"):  # a ratio may be undefined there
                yardstick = rows.magnitude(point) @ np.abs(self.gaps.directions)
                exceeds_rounding = np.abs(rows.at(point)[1] @ self.gaps.directions) > 1e-7 * yardstick
            touched |= exceeds_rounding
        return [list(dict.fromkeys(self.gaps.reasons[i] for i in indices(row))) for row in touched]

    def require_estimable(self, rows: Rows, texts: Sequence[str]) -> None:
        for text, reasons in zip(texts, self.obstacles(rows), strict=True):
            if reasons:
                raise DataError(f"{text!r} cannot be estimated from these data. {listing(reasons, 6, ' ')}")
