"""Comparing hypotheses: GORIC, its small-sample form, GORICA, and the way in to Bayes factors."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np

from ..._arrays import Array, independent_rows, norms, triangular
from ..._batches import Seed, generator, resolve_seed
from ..._options import choice, listing, real
from ...distributions.weights import Weights
from ...errors import Applies, Caution, DataError, HypothesisError, issue
from ...language.expressions import Rows
from ...language.hypothesis import Hypothesis, build
from ...language.regions import Union, complement
from ..describing.drawing import in_a_sentence
from ..estimating.quantities import read_regions
from ..estimating.restriction import restrict
from ..model import Model
from ..presentation import model_data
from ..testing.computing.mixing import canonical_weights, whitened_rows
from ..testing.computing.options import Options
from .bayes import BayesFactors
from .comparison import Comparison
from .evidence import Evidence, Region
from .misfit import Margins, misfit_cautions
from .separation import GapCorrection, Separation

CRITERIA = ("gorica", "goric", "goricc", "bf")
SAFEGUARDS = ("unconstrained", "complement", None)
_DRAWS = 40_000
"""The number of null draws behind a union's penalty, which trades its Monte Carlo error against time."""


def compare(
    model: Model, hypotheses: Any, criterion: str, safeguard: str | None, fraction: float, rng: Seed
) -> Comparison:
    """Score each hypothesis and the safeguard by an information criterion or a Bayes factor, and weigh them."""
    check_criterion(criterion, fraction)
    choice("safeguard", safeguard, SAFEGUARDS)
    named = named_hypotheses(hypotheses, safeguard)
    model = model.covering(*named.values())
    unions = {name: read_regions(model, text) for name, text in named.items()}
    seed = resolve_seed(rng)
    if criterion in ("goric", "goricc"):
        model = model.for_likelihood()
    scorer: BayesFactors | _InformationCriterion
    if criterion == "bf":
        scorer = BayesFactors(model, list(unions.values()), seed, fraction)
    else:
        scorer = _InformationCriterion(model, criterion, seed)

    scores = [scorer.score(union) for union in unions.values()]
    entries = dict(unions)
    notes = _conventions(model, unions, criterion)
    cautions = [caution for name, union in unions.items() for caution in _forced_cautions(name, union)]
    if criterion in ("gorica", "bf"):
        cautions += model.cautions_that(Applies.TO_NORMAL)
    if safeguard is not None:
        entries[safeguard], safeguard_score, safeguard_notes = _scored_safeguard(model, unions, safeguard, scorer)
        scores.append(safeguard_score)
        notes += safeguard_notes

    loglik, penalty = np.array(scores).T
    corrections = {}
    if isinstance(scorer, _InformationCriterion):
        corrections = scorer.gap_corrections(unions, penalty, safeguard == "complement")
    for index, correction in corrections.items():
        penalty[index] += correction(1)

    margins = {name: [Margins.of(model, union)] for name, union in unions.items()}
    best = list(entries)[int(np.argmax(loglik - penalty))]
    if best in margins:
        cautions += misfit_cautions(best, margins[best])
    regions = [[Region.of(model, region) for region in union.regions] for union in entries.values()]
    df = float(model.estimates.df.nominal)
    return Comparison(
        criterion,
        (*issue(cautions), *notes, *scorer.notes()),
        seed,
        {name: union.label for name, union in entries.items()},
        loglik,
        penalty,
        model_data(model),
        _cautions=tuple(cautions),
        _margins=margins,
        _evidence=Evidence(regions, penalty, corrections, criterion == "bf", len(unions), df),
        _statements=_statements(model, unions),
    )


def _scored_safeguard(
    model: Model, unions: dict[str, Union], safeguard: str, scorer: "BayesFactors | _InformationCriterion"
) -> tuple[Union, tuple[float, float], list[str]]:
    """Return the safeguard as a union of regions, its score, and any note on how it is scored."""
    if safeguard != "complement":
        return Union("no restriction", []), scorer.unconstrained(), []
    label = f"not {' and not '.join(unions)}"
    # A hypothesis with an equality has no volume.
    with_volume = [region for union in unions.values() if not union.n_equalities for region in union.regions]
    if not with_volume:
        note = (
            f"{listing(unions)} has an equality, so its complement fills the whole space and is scored as "
            "unconstrained."
        )
        return Union(label, []), scorer.unconstrained(), [note]
    outside = Union(label, complement(with_volume, model.probe))
    return outside, scorer.complement(with_volume, outside), []


def _statements(model: Model, unions: dict[str, Union]) -> dict[str, Callable[[], str]]:
    """Return, for each hypothesis that is no union of regions of signs, a function that puts it in words."""
    return {
        name: partial(in_a_sentence, model.without_data(), union.regions[0])
        for name, union in unions.items()
        if union.signed is None
    }


def check_criterion(criterion: str, fraction: float) -> None:
    """Raise an error for an unknown criterion, or a `fraction` that is not positive or has no prior to set."""
    choice("criterion", criterion, CRITERIA)
    if real("fraction", fraction) <= 0:
        raise DataError(f"fraction must be positive, not {fraction!r}.")
    if fraction != 1 and criterion != "bf":
        raise DataError("fraction sets the prior of a Bayes factor. Use it with criterion='bf'.")


def _forced_cautions(name: str, union: Union) -> list[Caution]:
    """Return a caution if a hypothesis's inequalities can all hold only where some of them are equalities."""
    first = union.regions[0]
    if union.signed is not None or not first.forced:
        return []
    parts = [part.strip() for part in first.text.split(";") if part.strip()]
    advice = f" To compare its parts, give them as a list: {parts}." if len(parts) > 1 else ""
    text = f"All clauses of {name} must hold at once, so {first.text!r} is analysed as {first.label!r}.{advice}"
    return [Caution("forced equality", text)]


def _conventions(model: Model, unions: dict[str, Union], criterion: str) -> list[str]:
    """Return the notes on which hypotheses overlap, and on how unions and ranges are scored."""
    notes = _overlaps(model, unions)
    for name, union in unions.items():
        if union.signed is None and len(union.regions) > 1:
            notes.append(f"{name} is the union of {len(union.regions)} umbrellas, which turn at different levels.")
        if union.signed is not None:
            how = (
                "Its prior is centred where what stands within abs is 0."
                if criterion == "bf"
                else "Its penalty is that of the union, and nears that of one region where gaps between them are wide."
            )
            notes.append(f"{name} is the union of {len(union.regions)} regions of signs. {how}")
        if criterion != "bf" and not all(region.is_cone for region in union.regions):
            notes.append(
                f"{name} bounds a quantity on both sides. Its penalty counts such a range as an equality, whatever "
                f"its width."
            )
    return notes


def named_hypotheses(hypotheses: Any, safeguard: str | None) -> dict[str, Any]:
    """Return the hypotheses by name, with H1, H2, ... for those in a list; and require that there is a rival."""
    if not isinstance(hypotheses, Mapping):
        listed = hypotheses if isinstance(hypotheses, Sequence) and not isinstance(hypotheses, str) else [hypotheses]
        hypotheses = {f"H{number}": hypothesis for number, hypothesis in enumerate(listed, 1)}
    named = {str(name): hypothesis for name, hypothesis in hypotheses.items()}
    if len(named) < len(hypotheses) or safeguard in named:
        raise HypothesisError("Each hypothesis needs a name of its own, which is not the safeguard's. Rename it.")
    if len(named) < (1 if safeguard else 2):
        raise HypothesisError("There is nothing to compare. Give a hypothesis and a safeguard, or two hypotheses.")
    return named


def _overlaps(model: Model, unions: dict[str, Union]) -> list[str]:
    """Return a note for each pair of hypotheses that overlap."""
    return [
        f"{first!r} and {second!r} overlap. Where the truth lies in both they share the support, and "
        "their ratio reflects only which is more specific."
        for (first, first_union), (second, second_union) in combinations(unions.items(), 2)
        if any(_overlap(model, *pair) for pair in product(first_union.regions, second_union.regions))
    ]


def _overlap(model: Model, first: Hypothesis, second: Hypothesis) -> bool:
    """Return whether two regions overlap, which they do if what they share has the dimension of the smaller one."""
    rows = Rows.of(first.written.expressions() + second.written.expressions())
    try:
        both = build("", "", [*first.steps, *second.steps], rows, model.probe)
    except HypothesisError:  # they exclude each other
        return False
    return both.n_equalities == max(first.n_equalities, second.n_equalities)


def _normal_peak(root: Array) -> tuple[int, float]:
    """Return the rank `k` of a covariance `V`, and the normal log density's peak, `-(k log(2 pi) + log det V) / 2`."""
    root = root[independent_rows(root, 1e-9)]
    errors = norms(root)
    triangle = triangular((root / errors[:, None]).T)
    half_log_determinant = np.log(np.abs(np.diag(triangle)) * errors).sum()
    return len(root), float(-len(root) * np.log(2 * np.pi) / 2 - half_log_determinant)


class _InformationCriterion:
    """Scores hypotheses by the log-likelihood and the penalty of GORIC or GORICA.

    The penalty `sum w_k K_k` is the expected number of free parameters under the null, for the mixing weights `w_k`.
    See Kuiper, Hoijtink and Silvapulle (2011), and Altinisik and colleagues (2021).
    """

    def __init__(self, model: Model, criterion: str, seed: int) -> None:
        self._model = model
        self._criterion = criterion
        self._seed = seed
        self._has_drawn = False
        self._simulated: list[Weights] = []
        self._likelihood = None if criterion == "gorica" else model.estimates.likelihood.function
        if criterion == "gorica":
            self._n_params, self._max_loglik = _normal_peak(model.root)
        elif self._likelihood is None or model.methods.n_parameters is None:
            raise DataError(
                f"criterion={criterion!r} needs a likelihood, but {model.methods.no_likelihood}. Use 'gorica'."
            )
        else:
            self._n_params = model.methods.n_parameters
            self._max_loglik = self._likelihood.evaluate(model.estimates.theta, np.zeros(1, dtype=int))[0][0]
        if criterion == "goricc" and (model.description.nobs or 0) <= self._n_params + 1:
            raise DataError(f"criterion='goricc' needs more than {self._n_params + 1} observations. Use 'goric'.")

    def unconstrained(self) -> tuple[float, float]:
        """Return the log-likelihood and the penalty of the unconstrained model."""
        return self._max_loglik, float(self._n_free(np.zeros(1))[0])

    def score(self, union: Union) -> tuple[float, float]:
        """Return a hypothesis's largest log-likelihood over its regions, and its penalty."""
        return max(map(self._loglik, union.regions)), self._penalty(union.regions)

    def complement(self, regions: Sequence[Hypothesis], outside: Union) -> tuple[float, float]:
        """Return the log-likelihood and the penalty of the complement of `regions`, which is `outside`."""
        is_inside = any((region.rows.at(self._model.theta)[0] > 0).all() for region in regions)
        if len(regions) > 1:
            penalty = self._penalty(outside.regions)
            bounds = iter(outside.regions)
        else:
            penalty = self._penalty_outside(regions)
            bounds = (regions[0].as_equalities([row]) for row in regions[0].kept)
        loglik = max(map(self._loglik, bounds)) if is_inside else self._max_loglik
        return loglik, penalty

    def gap_corrections(
        self, unions: dict[str, Union], penalties: Array, has_complement: bool
    ) -> dict[int, GapCorrection]:
        """Return the corrections of the penalties of unions whose regions lie apart, by position in the table.

        The complement gets one too, if it is that of a single such union.
        """
        n_with_volume = sum(not union.n_equalities for union in unions.values())
        corrections = {}
        for index, union in enumerate(unions.values()):
            if (separation := Separation.of(self._model, union)) is None:
                continue
            corrections[index] = GapCorrection(
                self._penalty(separation.near) - penalties[index], separation.widths, is_complement=False
            )
            if has_complement and n_with_volume == 1 and not union.n_equalities:
                if_far = self._penalty_outside(separation.near) - penalties[-1]
                corrections[len(unions)] = GapCorrection(if_far, separation.widths, is_complement=True)
        return corrections

    def _penalty_outside(self, regions: Sequence[Hypothesis]) -> float:
        """Return the penalty of the complement of these regions.

        For one region it is Vanbrabant's: a null draw inside the region binds all its rows, and any other draw none.
        """
        if len(regions) > 1:
            return self._penalty(complement(regions, self._model.probe))
        cone, weights = self._weights(regions[0])
        chance_inside = 0 if cone.n_equalities else weights[-1]
        return float(np.array([chance_inside, 1 - chance_inside]) @ self._n_free(np.array([cone.rank, 0])))

    def _penalty(self, regions: Sequence[Hypothesis]) -> float:
        """Return the expected number of free parameters: by mixing weights for one region, simulated for several."""
        if len(regions) > 1:
            distances, binding = self._null_projections(regions)
            return float(self._n_free(binding[distances.argmin(axis=0), np.arange(_DRAWS)]).mean())
        cone, weights = self._weights(regions[0])
        binding = cone.rank - np.arange(len(weights))  # on each face of the cone
        return float(weights @ self._n_free(binding))

    def notes(self) -> list[str]:
        """Return the notes on which penalties rest on simulation."""
        notes = [f"Some penalties are simulated, with {_DRAWS:,} draws."] if self._has_drawn else []
        if self._simulated:
            error = max(weights.error for weights in self._simulated)
            notes.append(f"Some penalties use simulated mixing weights (Monte Carlo error of a weight {error:.1g}).")
        return notes

    def _null_projections(self, regions: Sequence[Hypothesis]) -> tuple[Array, Array]:
        """Project null draws on each region's cone, and return the squared distances and numbers of binding rows."""
        self._has_drawn = True
        for region in regions:
            whitened_rows(self._model, region)  # refuses rows that are dependent at the estimates
        theta = self._model.theta
        cones = [Region.of(self._model, region if region.is_cone else region.binding_at(theta)) for region in regions]
        rows = np.vstack([cone.rows for cone in cones])
        span = np.linalg.qr(rows[independent_rows(rows, 1e-9)].T)[0]
        half = generator(self._seed, 1).standard_normal((_DRAWS // 2, span.shape[1]))
        draws = np.vstack([half, -half])
        distances, binding = zip(*(cone.projected(draws @ (cone.rows @ span).T) for cone in cones), strict=True)
        return np.array(distances), np.array(binding)

    def _n_free(self, binding: Array) -> Array:
        """Return the number `K` of free parameters when so many rows bind; for `goricc`, `N K / (N - K - 1)`."""
        free = self._n_params - binding
        nobs = self._model.description.nobs or 0
        return np.asarray(nobs * free / (nobs - free - 1) if self._criterion == "goricc" else free)

    def _loglik(self, hypothesis: Hypothesis) -> float:
        """Return the largest log-likelihood within a region; for GORICA, that of the estimates taken as normal."""
        restriction = restrict(self._model.estimates, hypothesis, self._likelihood is not None, "auto")
        if self._likelihood is None:
            return float(self._max_loglik - restriction.distance[0] / 2)
        return float(self._likelihood.evaluate(restriction.theta, np.zeros(1, dtype=int))[0][0])

    def _weights(self, hypothesis: Hypothesis) -> tuple[Hypothesis, Array]:
        """Return a region's cone, in which a range counts as an equality, and that cone's mixing weights."""
        values, rows = whitened_rows(self._model, hypothesis)
        cone = hypothesis if hypothesis.is_cone else hypothesis.binding_at(self._model.theta)
        weights = canonical_weights(hypothesis, cone, values, rows, Options(rng=self._seed))
        if weights.draws:
            self._simulated.append(weights)
        return cone, weights.values
