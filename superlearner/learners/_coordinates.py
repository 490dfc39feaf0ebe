"""The space in which the kernel learner measures distance."""

from dataclasses import dataclass, replace

import numpy as np

from superlearner._data.design import Design
from superlearner._devices.base import Device
from superlearner._types import Array, Floats, Ints
from superlearner.learners._glm import LinearModel

_MOST_COORDINATES = 96
_MOST_DUMMIES = 16  # of one category


def _centre_and_spread(values: Array, device: Device) -> tuple[Floats, Floats]:
    centre = device.xp.mean(values, axis=0)
    return device.get(centre), np.sqrt(device.get(device.xp.mean((values - centre) ** 2, axis=0)))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Each number with its tails drawn in, each term of an additive model, and the dummies of small categories.

    A term puts a column on the scale on which it acts, and the levels of a category in order.
    """

    additive: LinearModel
    loadings: Floats  # the basis's columns by the coordinates that are linear in them, the numbers first
    n_numbers: int
    centre: Floats
    spread: Floats
    scales: Floats
    axes: Floats | None = None  # standardised coordinates by those that are measured; if given, in place of `scales`

    @classmethod
    def of(
        cls, additive: LinearModel, design: Design, units: Ints, device: Device
    ) -> tuple["Coordinates", Array, Array]:
        """With scales that follow the sizes of the terms; and these units' standardised points and links."""
        basis, n_numbers = additive.basis, len(additive.basis.centre)
        slopes = np.atleast_2d(additive.coefficients).mean(axis=0)
        n_plain = n_numbers + len(basis.narrow)
        means = np.repeat(n_plain + np.arange(len(basis.level_means)), n_numbers)
        owners = [*range(n_plain), *means, *(curve.column for curve in basis.curves)]
        owner = np.append(-1, np.repeat(owners, basis.term_widths)).astype(int)
        terms = (owner[:, None] == np.arange(n_plain + len(basis.level_means))) * slopes[:, None]
        matrix = basis.matrix(design, device.put(units[:1000]), device)
        sizes = _centre_and_spread(matrix @ device.put(terms), device)[1]
        sizes = np.sqrt(sizes / (sizes.max(initial=0) or 1)) + 0.1

        small = [n_numbers + place for place, (_, levels) in enumerate(basis.narrow) if 2 < levels <= _MOST_DUMMIES]
        plain = np.append(1 + np.arange(n_numbers), np.flatnonzero(np.isin(owner, small)))
        curved = np.array([*(curve.column for curve in basis.curves), *range(n_numbers, len(sizes))], dtype=int)
        guesses = np.append(sizes[owner[plain]] * np.where(plain > n_numbers, 0.3, 1), sizes[curved])
        kept = np.sort(np.argsort(-guesses, kind="stable")[:_MOST_COORDINATES])
        loadings = np.hstack([np.arange(basis.width)[:, None] == plain, terms[:, curved]])[:, kept]
        guesses = np.append(guesses[kept], np.full(len(additive.level_effects), 0.7))

        ones = np.ones(len(guesses))
        raw = cls(additive, loadings, int(np.count_nonzero(kept < n_numbers)), 0 * ones, ones, ones)
        points, links = raw.of_units(design, units, device)
        centre, spread = _centre_and_spread(points, device)
        spread = np.where(spread > 1e-9 * (np.abs(centre) + spread), spread, np.inf)
        scales = 0.6 * guesses / np.linalg.norm(guesses)
        standardised = (points - device.put(centre)) / device.put(spread)
        return replace(raw, centre=centre, spread=spread, scales=scales), standardised, links

    def of_units(self, design: Design, units: Ints, device: Device) -> tuple[Array, Array]:
        """The scaled points, and the additive model's link in each arm."""
        xp, additive = device.xp, self.additive
        matrix = additive.basis.matrix(design, device.put(units), device)
        linear = matrix @ device.put(self.loadings)
        effects = np.empty((len(units), len(additive.level_effects)))
        for place, (column, by_level) in enumerate(additive.level_effects):
            effects[:, place] = by_level[design.codes[units, column]]
        links = matrix @ device.put(np.atleast_2d(additive.coefficients).T) + device.put(effects.sum(axis=1)[:, None])
        numbers, rest = linear[:, : self.n_numbers], linear[:, self.n_numbers :]
        points = xp.concat([xp.asinh(numbers), rest, device.put(effects)], axis=1)
        if self.axes is not None:
            return (points - device.put(self.centre)) @ device.put(self.axes / self.spread[:, None]), links
        return (points - device.put(self.centre)) * device.put(self.scales / self.spread), links
