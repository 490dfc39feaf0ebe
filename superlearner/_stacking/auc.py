"""The area under the ROC curve, and the weights that make it largest. Ranking needs a sort, which the host does."""

import numpy as np

from superlearner._types import Floats

_STEPS, _MOST_SWEEPS = (0.5, 0.2, 0.08, 0.03), 4


def _placements(score: Floats, y: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """For each entry, the share of the negatives that score below it and of the positives above it; ties count half."""
    _, rank = np.unique(score, return_inverse=True)
    negative, positive = (np.bincount(rank, weight * each) / (weight @ each) for each in (1 - y, y))
    return (np.cumsum(negative) - negative / 2)[rank], (1 - np.cumsum(positive) + positive / 2)[rank]


def auc(score: Floats, y: Floats, weight: Floats) -> float:
    """An entry may stand for several rows, with `y` their share of positives. With one class alone it is one half."""
    if not (weight @ y > 0 and weight @ (1 - y) > 0):
        return 0.5
    return float((weight * y) @ _placements(score, y, weight)[0] / (weight @ y))


def rank_losses(score: Floats, y: Floats, weight: Floats) -> Floats:
    """1 − AUC plus each row's influence on it: their weighted mean is 1 − AUC, and their spread gives its error."""
    area, share = auc(score, y, weight), np.average(y, weights=weight)
    if not 0 < share < 1:
        return np.full(len(y), 1 - area)
    below, above = _placements(score, y, weight)
    return np.asarray(1 - area - y * (below - area) / share - (1 - y) * (above - area) / (1 - share))


def auc_weights(predictions: Floats, y: Floats, weight: Floats, start: Floats) -> Floats:
    """A pattern search on the simplex, since AUC is a step function. It ends no worse than `start` or any learner."""

    def area(weights: Floats) -> float:
        # Term by term, so that rows which tie in every learner still tie.
        return auc(np.asarray(sum(w * row for w, row in zip(weights, predictions, strict=True) if w)), y, weight)

    best, best_area, corners = start, area(start), np.eye(len(start))
    for step in (1.0, *_STEPS):
        for _ in range(1 if step == 1 else _MOST_SWEEPS):
            before = best_area
            for corner, sign in ((corner, sign) for corner in corners for sign in (1, -1)):
                trial = np.maximum((1 - sign * step) * best + sign * step * corner, 0)
                trial /= trial.sum()
                if not np.allclose(trial, best) and (found := area(trial)) > best_area + 1e-12:
                    best, best_area = trial, found
            if best_area == before:
                break
    return best
