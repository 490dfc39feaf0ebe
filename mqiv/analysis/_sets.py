"""Confidence sets for a ratio whose denominator may be near zero."""

from dataclasses import dataclass
from math import copysign, inf, isfinite, sqrt
from typing import Any

from mqiv._method.inference import critical_value
from mqiv._output.tables import figure, plain
from mqiv.analysis._joint import Joint


@dataclass(frozen=True)
class ConfidenceSet:
    """A union of closed intervals, in order, whose ends may be infinite. Test a value with `value in the_set`.

    Parameters
    ----------
    pieces : tuple of (float, float)
        The lower and upper end of each interval.

    Examples
    --------
    >>> from math import inf
    >>> from mqiv.analysis import ConfidenceSet
    >>> rays = ConfidenceSet(((-inf, -1.0), (2.0, inf)))
    >>> rays.kind, rays.is_bounded, 0 in rays
    ('two rays', False, False)
    """

    pieces: tuple[tuple[float, float], ...]

    @property
    def is_bounded(self) -> bool:
        """Whether every end is finite."""
        return all(isfinite(end) for piece in self.pieces for end in piece)

    @property
    def kind(self) -> str:
        """One of "interval", "two rays" and "whole line"; on the knife edge between them, "ray" or "empty"."""
        if len(self.pieces) != 1:
            return "two rays" if self.pieces else "empty"
        return ("whole line", "ray", "interval")[sum(map(isfinite, self.pieces[0]))]

    def to_dict(self) -> dict[str, Any]:
        """The kind and the pieces, in plain JSON values. An infinite end is None."""
        return {"kind": self.kind, "pieces": plain(self.pieces)}

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.pieces)

    def __str__(self) -> str:
        pieces = [
            f"{'[' if isfinite(low) else '('}{figure(low)}, {figure(high)}{']' if isfinite(high) else ')'}"
            for low, high in self.pieces
        ]
        return " and ".join(pieces) or "empty"


def ratio_set(pair: Joint, level: float) -> ConfidenceSet:
    """Fieller's set for N/D: every θ at which the test of N − θD = 0 does not reject."""
    numerator, denominator = pair.values
    bound = critical_value(level) ** 2 * pair.covariance
    return _nonpositive(
        float(denominator**2 - bound[1, 1]),
        float(numerator * denominator - bound[0, 1]),
        float(numerator**2 - bound[0, 0]),
    )


def _nonpositive(a: float, b: float, c: float) -> ConfidenceSet:
    """Where aθ² − 2bθ + c ≤ 0."""
    discriminant = b * b - a * c
    if a == 0 and b == 0:
        return ConfidenceSet(((-inf, inf),) if c <= 0 else ())
    if a == 0:
        return ConfidenceSet(((c / (2 * b), inf) if b > 0 else (-inf, c / (2 * b)),))
    if a < 0 and discriminant <= 0:
        return ConfidenceSet(((-inf, inf),))
    # With a > 0 the set holds N/D, so a negative discriminant is rounding. This form of the roots avoids cancellation.
    far = b + copysign(sqrt(max(discriminant, 0)), b)
    low, high = sorted((far / a, c / far if far else 0.0))
    return ConfidenceSet(((low, high),) if a > 0 else ((-inf, low), (high, inf)))
