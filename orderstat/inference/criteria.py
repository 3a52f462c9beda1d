"""Comparing hypotheses: GORIC, its small-sample form, GORICA, and the way in to Bayes factors."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .._arrays import Array, independent_rows, norms, triangular
from .._batches import Seed, resolve_seed
from .._options import choice
from ..distributions.weights import Weights
from ..errors import DataError, HypothesisError, warn
from ..language.expressions import Rows
from ..language.hypothesis import Hypothesis, build
from .bayes import BayesFactors
from .choosing import Options
from .comparison import Comparison
from .mixing import canonical_weights, whitened_rows
from .model import Model
from .presentation import model_data
from .quantities import read_hypothesis
from .restriction import restrict

CRITERIA = ("gorica", "goric", "goricc", "bf")
SAFEGUARDS = ("unconstrained", "complement", None)


def compare(model: Model, hypotheses: Any, criterion: str, safeguard: str | None, rng: Seed) -> Comparison:
    choice("criterion", criterion, CRITERIA)
    choice("safeguard", safeguard, SAFEGUARDS)
    named = named_hypotheses(hypotheses, safeguard)
    model = model.covering(*named.values())
    compiled = {name: read_hypothesis(model, text) for name, text in named.items()}
    seed = resolve_seed(rng)
    if criterion in ("goric", "goricc"):
        model = model.for_likelihood()
    scorer = BayesFactors(model, compiled, seed) if criterion == "bf" else _Criterion(model, criterion, seed)
    scores = [scorer.score(hypothesis) for hypothesis in compiled.values()]
    labels = {name: hypothesis.label for name, hypothesis in compiled.items()}
    notes = _overlaps(model, compiled)
    if criterion in ("gorica", "bf") and model.not_normal:
        warn(model.not_normal)
        notes.append(model.not_normal)
    if criterion != "bf":
        notes += [
            f"{name} bounds a quantity on both sides. Its penalty counts such a range as an equality, "
            "whatever its width."
            for name, hypothesis in compiled.items()
            if not hypothesis.is_cone
        ]
    if safeguard is not None:
        name, first = next(iter(compiled.items()))
        proper = safeguard == "complement" and not first.n_equalities
        if safeguard == "complement" and not proper:
            notes.append(
                f"{name} has an equality, so its complement fills the whole space and is scored as unconstrained."
            )
        scores.append(scorer.complement(first) if proper else scorer.unconstrained())
        labels[safeguard] = f"not {name}" if safeguard == "complement" else "no restriction"
    loglik, penalty = np.array(scores).T
    return Comparison(criterion, (*notes, *scorer.notes()), seed, labels, loglik, penalty, model_data(model))


def named_hypotheses(hypotheses: Any, safeguard: str | None) -> dict[str, Any]:
    if not isinstance(hypotheses, Mapping):
        listed = hypotheses if isinstance(hypotheses, Sequence) and not isinstance(hypotheses, str) else [hypotheses]
        hypotheses = {f"H{number}": each for number, each in enumerate(listed, 1)}
    named = {str(name): each for name, each in hypotheses.items()}
    if len(named) < len(hypotheses) or safeguard in named:
        raise HypothesisError("Each hypothesis needs a name of its own, which is not the safeguard's. Rename it.")
    if len(named) < (1 if safeguard else 2):
        raise HypothesisError("There is nothing to compare. Give a hypothesis and a safeguard, or two hypotheses.")
    if safeguard == "complement" and len(named) > 1:
        raise HypothesisError(
            "The complement is available for a single hypothesis. Compare each with its own complement, "
            "or use safeguard='unconstrained'."
        )
    return named


def _overlaps(model: Model, compiled: dict[str, Hypothesis]) -> list[str]:
    """Two hypotheses overlap when what they share has the dimension of the smaller one."""
    notes = []
    for (first, one), (second, other) in combinations(compiled.items(), 2):
        rows = Rows.of(one.written.expressions() + other.written.expressions())
        try:
            both = build("", "", [*one.steps, *other.steps], rows, model.probe)
        except HypothesisError:  # they exclude each other
            continue
        if both.n_equalities == max(one.n_equalities, other.n_equalities):
            notes.append(
                f"{first!r} and {second!r} overlap. Where the truth lies in both they share the support, and "
                "their ratio reflects only which is more specific."
            )
    return notes


def _normal_peak(root: Array) -> tuple[int, float]:
    """The rank `k` of a covariance `V`, and the normal log density at its mean: `-(k log(2 pi) + log det V) / 2`."""
    root = root[independent_rows(root, 1e-9)]
    errors = norms(root)
    triangle = triangular((root / errors[:, None]).T)
    half_log_determinant = np.log(np.abs(np.diag(triangle)) * errors).sum()
    return len(root), float(-len(root) * np.log(2 * np.pi) / 2 - half_log_determinant)


class _Criterion:
    """Log-likelihood and penalty: the expected number of free parameters after projecting null data."""

    def __init__(self, model: Model, criterion: str, seed: int) -> None:
        self._model = model
        self._criterion = criterion
        self._seed = seed
        self._simulated: list[Weights] = []
        self._likelihood = None if criterion == "gorica" else model.estimates.likelihood
        if criterion == "gorica":
            self._size, self._peak = _normal_peak(model.root)
        elif self._likelihood is None or model.n_parameters is None:
            raise DataError(f"criterion={criterion!r} needs a likelihood, but {model.no_likelihood}. Use 'gorica'.")
        else:
            self._size = model.n_parameters
            self._peak = self._likelihood.evaluate(model.estimates.theta, np.zeros(1, dtype=int))[0][0]
        if criterion == "goricc" and (model.nobs or 0) <= self._size + 1:
            raise DataError(f"criterion='goricc' needs more than {self._size + 1} observations. Use 'goric'.")

    def unconstrained(self) -> tuple[float, float]:
        return self._peak, float(self._cost(np.zeros(1))[0])

    def score(self, hypothesis: Hypothesis) -> tuple[float, float]:
        cone, weights = self._weights(hypothesis)
        binding = cone.rank - np.arange(len(weights))  # on each face of the cone
        return self._loglik(hypothesis), float(weights @ self._cost(binding))

    def complement(self, hypothesis: Hypothesis) -> tuple[float, float]:
        """From inside the hypothesis, the best point outside it lies on one of its bounds."""
        inside = (hypothesis.rows.at(self._model.theta)[0] > 0).all()
        bounds = (self._loglik(hypothesis.as_equalities([row])) for row in hypothesis.kept)
        cone, weights = self._weights(hypothesis)
        chance_inside = 0 if cone.n_equalities else weights[-1]
        penalty = np.array([chance_inside, 1 - chance_inside]) @ self._cost(np.array([cone.rank, 0]))
        return max(bounds) if inside else self._peak, penalty

    def notes(self) -> list[str]:
        if not self._simulated:
            return []
        error = max(weights.error for weights in self._simulated)
        return [f"Some penalties use simulated mixing weights (Monte Carlo error of a weight {error:.1g})."]

    def _cost(self, binding: Array) -> Array:
        """The `K` free parameters when so many rows bind; for small samples, `N K / (N - K - 1)`."""
        free = self._size - binding
        nobs = self._model.nobs or 0
        return np.asarray(nobs * free / (nobs - free - 1) if self._criterion == "goricc" else free)

    def _loglik(self, hypothesis: Hypothesis) -> float:
        restriction = restrict(self._model.estimates, hypothesis, self._likelihood is not None, "auto")
        if self._likelihood is None:
            return float(self._peak - restriction.distance[0] / 2)
        return float(self._likelihood.evaluate(restriction.theta, np.zeros(1, dtype=int))[0][0])

    def _weights(self, hypothesis: Hypothesis) -> tuple[Hypothesis, Array]:
        values, rows = whitened_rows(self._model, hypothesis)
        cone = hypothesis if hypothesis.is_cone else hypothesis.binding_at(self._model.theta)
        weights = canonical_weights(hypothesis, cone, values, rows, Options(rng=self._seed))
        if weights.draws:
            self._simulated.append(weights)
        return cone, weights.values
