"""Confidence sets for a ratio whose denominator may be near zero."""

from dataclasses import dataclass
from math import atan, atan2, copysign, cos, inf, isfinite, pi, sin, sqrt, tan
from typing import Any

from mqiv._method.inference import Joint, critical_value
from mqiv._output.tables import figure, plain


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
    top, bottom = pair.estimates
    if pair.df is not None and top.std_error and bottom.std_error:
        return _by_search(pair, level)
    bound = critical_value(level, top.df if top.std_error else bottom.df) ** 2 * pair.covariance
    return _nonpositive(
        float(denominator**2 - bound[1, 1]),
        float(numerator * denominator - bound[0, 1]),
        float(numerator**2 - bound[0, 0]),
    )


def _by_search(pair: Joint, level: float) -> ConfidenceSet:
    """The same where the degrees of freedom change with θ. As an angle, θ runs round a circle through infinity."""
    from scipy.optimize import brentq

    top, bottom = pair.estimates
    unit, n, d = top.std_error / bottom.std_error, top.statistic, bottom.statistic

    def excess(angle: float) -> float:
        (moment,) = pair.transform([[cos(angle) / top.std_error, -sin(angle) / bottom.std_error]]).estimates
        return abs(moment.estimate) - critical_value(level, moment.df) * moment.std_error

    def end(inside: float, outside: float) -> float:
        return unit * tan(brentq(excess, inside, outside, xtol=1e-15))

    centre = atan(n / d) if d else pi / 2
    if excess(centre) >= 0:  # N − θD has no variance there
        return ConfidenceSet(((unit * tan(centre),) * 2,))
    if excess(pi / 2) > 0:
        return ConfidenceSet(((end(centre, -pi / 2), end(centre, pi / 2)),))
    r = pair.covariance[0, 1] / (top.std_error * bottom.std_error)
    # Where the statistic is largest.
    worst = centre + (atan2(r * n - d, n - r * d) - centre) % pi
    if excess(worst) <= 0:
        return ConfidenceSet(((-inf, inf),))
    low, high = sorted((end(centre, worst), end(centre + pi, worst)))
    return ConfidenceSet(((-inf, low), (high, inf)))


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
