"""The restricted fit to a chain of levels, without the solver: the best of the fits on the faces of its cone.

On a face, some neighbouring levels are equal and the others are free. So its fit is an unrestricted one.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np


class Face(NamedTuple):
    loss: float
    """Minus twice the log-likelihood, or the squared distance from the estimates."""
    steps: np.ndarray
    """From each level to the next."""


def step_texts(levels):
    return [f"`{higher}` - `{lower}`" for lower, higher in pairwise(levels)]


def best_of(faces, sign):
    """The best face whose steps all have this sign."""
    return min((face for face in faces if (sign * face.steps >= 0).all()), key=lambda face: face.loss)


def by_distance(fit, levels):
    """Generalized least squares on each face, from the freest to the null."""
    texts = step_texts(levels)
    steps = fit.estimate(*texts)
    pairs = [f"({first}) + ({second})" for first, second in product(texts, texts)]
    of_sums = fit.estimate(*pairs).se.to_numpy().reshape(len(texts), -1) ** 2
    cov = (of_sums - np.add.outer(*2 * [steps.se.to_numpy() ** 2])) / 2
    faces = []
    for is_zero in map(np.array, product([False, True], repeat=len(texts))):
        multipliers = np.linalg.solve(cov[np.ix_(is_zero, is_zero)], steps.estimate[is_zero])
        restricted = np.where(is_zero, 0, steps.estimate - cov[:, is_zero] @ multipliers)
        faces.append(Face(float(multipliers @ steps.estimate[is_zero]), restricted))
    return faces


def by_likelihood(model, study):
    """A formula's model refitted on each face, from the freest to the null. Each free step is a column of its own."""
    position = study.data.g.map({level: index for index, level in enumerate(study.levels)})
    is_above = {f"step{index}": 1.0 * (position >= index) for index in range(1, len(study.levels))}
    # With `s` coded -1 and 1, the interactions average to 0, so the steps are those of the marginal means.
    sex = np.where(study.data.s == "m", 1.0, -1.0)
    interactions = {f"{name}_by_s": column * sex for name, column in is_above.items() if study.has_interaction}
    with_the_mean = -1 if model.link == "inverse" else 1
    data = study.data.assign(**is_above, **interactions)
    faces = []
    for is_zero in product([False, True], repeat=len(is_above)):
        free = [name for name, is_bound in zip(is_above, is_zero, strict=True) if not is_bound]
        formula = model.options["formula"].format(" + ".join([*free, *interactions, "s", "x"]))
        fit = model.with_options(formula=formula).fit(study.but(data=data))
        inner = fit._model.for_likelihood().estimates
        loglik = inner.likelihood.function.evaluate(inner.theta, np.zeros(1, dtype=int))[0][0]
        faces.append(Face(-2 * loglik, with_the_mean * fit.params.reindex(is_above, fill_value=0.0).to_numpy()))
    return faces
