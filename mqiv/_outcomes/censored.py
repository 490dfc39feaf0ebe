"""A time to an event that may be censored: the augmented inverse-probability-of-censoring transform.

The outcome Y is 1[T ≤ τ] or min(T, τ), for a horizon τ. With Q(t) = E(Y | T > t, A, Z, X), and G(t) the probability of
being followed beyond t, a person's

    Y* = Q(0) + Σ over the steps s that they enter of [V(s) − Q(s − 1)] / G(s − 1),

where V(s) is Y if the event falls in step s, and otherwise Q(s). It has Y's mean given (A, Z, X) if either Q or G is
right, and censoring is independent of T given (A, Z, X).

The learners fit discrete-time hazards in a few *periods*. Within a period, events and censorings are spread over many
short *steps* as they are in the whole sample, so that the periods' length matters little.

References
----------
Rubin and van der Laan (2007), "A doubly robust censoring unbiased transformation", International Journal of
Biostatistics 3(1).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mqiv._method.fixed_effects import Codes
from mqiv._method.scores import Vector
from mqiv._method.variance import Matrix
from mqiv._outcomes.levels import shrunken_logits
from mqiv._outcomes.regressions import Mask, Regressions
from superlearner import Target

MEASURES = ("risk", "restricted_mean")
# The learners get a row for each person and period, so the periods multiply their time.
_MOST_PERIODS = 6
# Fewer exits than this would leave a period's own hazards to chance.
_FEWEST_EXITS_IN_PERIOD = 40
# Someone censored in a step counts as followed to its end. That errs by about 1/400 of the product of the two
# cumulative hazards, and not at all if there are no more distinct times than steps.
_MOST_STEPS = 200
_BLOCK_PEOPLE = 2048
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class FollowUp:
    """How long each person was followed, and whether that ended with the event."""

    time: Vector
    event: Mask

    def outcome(self, horizon: float, measure: str) -> Vector:
        """Y, or NaN for those censored before the horizon. One followed to the horizon itself is known to pass it."""
        had_event = self.event & (self.time <= horizon)
        values = had_event.astype(float) if measure == "risk" else np.minimum(self.time, horizon)
        return np.where(had_event | (self.time >= horizon), values, np.nan)

    def exits(self, horizon: float) -> tuple[Mask, Mask]:
        """Who had the event by the horizon, and who was censored before it."""
        return self.event & (self.time <= horizon), ~self.event & (self.time < horizon)

    def followed_until(self, share: float, rows: Mask, weights: Vector | None) -> float:
        """The latest horizon to which this share of `rows` would be followed, were it not for their events.

        It is a quantile of the reverse Kaplan–Meier estimate, and infinite if that never falls so far.
        """
        times, place = np.unique(self.time[rows], return_inverse=True)
        weight = np.ones(len(place)) if weights is None else weights[rows]
        censored = np.bincount(place, weight * ~self.event[rows])
        later = np.append(np.cumsum(np.bincount(place, weight)[:0:-1])[::-1], 0)
        followed = np.cumprod(1 - censored / np.maximum(censored + later, _TINY))
        too_few = np.flatnonzero(followed < share - _TINY)
        return float(times[too_few[0]]) if len(too_few) else np.inf


@dataclass(frozen=True, eq=False)
class Hazards:
    """People by periods: the probabilities of leaving in each way, given that the period is entered."""

    ends: Vector  # of the periods; each holds its end
    event: Matrix
    censoring: Matrix


def fit_hazards(
    follow_up: FollowUp, horizon: float, regressions: Regressions, event_model: Target, censoring_model: Target
) -> Hazards:
    """Cross-fit both hazards up to `horizon`. The two models are targets that lack only their rows."""
    had_event, censored = follow_up.exits(horizon)
    exits = follow_up.time[(had_event | censored) & regressions.counted]
    ends = _grid(exits, int(np.clip(len(exits) // _FEWEST_EXITS_IN_PERIOD, 1, _MOST_PERIODS)), horizon)
    periods = np.arange(len(ends))
    last = np.searchsorted(ends, follow_up.time)[:, None]
    entered = (periods <= last).ravel()
    events, losses = (((periods == last) & who[:, None]).ravel() for who in (had_event, censored))

    rows = regressions.by_period(len(ends))
    # Censoring is fitted among those with no event in the period, so that the two cannot add up to more than 1.
    may_be_lost = entered & ~events
    event_fit, loss_fit = rows.fit(
        {
            "the hazard of the event": replace(event_model, y=events, subset=entered),
            "the hazard of censoring": replace(censoring_model, y=losses, subset=may_be_lost),
        }
    ).values()

    period, levels = np.tile(periods, len(follow_up.time)), rows.predictors.levels
    event = _matched(event_fit.predictions, events, entered, period, rows)
    for labels in levels:
        event = _matched(event, events, entered, pd.factorize(labels)[0], rows)
    loss = _matched(loss_fit.predictions, losses, may_be_lost, period, rows)
    loss = shrunken_logits(losses, loss, may_be_lost, rows).on_probability(loss, levels, rows.folds)
    return Hazards(ends, event.reshape(-1, len(ends)), ((1 - event) * loss).reshape(-1, len(ends)))


def _grid(times: Vector, most: int, horizon: float) -> Vector:
    """The ends of at most `most` spans, which hold equal numbers of `times` as far as ties allow."""
    inner = np.unique(times)
    if len(inner) > most:
        inner = np.quantile(times, np.arange(1, most) / most, method="inverted_cdf")
    return np.union1d(inner[inner < times.max()], [horizon])


def _matched(hazard: Vector, happened: Mask, at_risk: Mask, key: Codes, rows: Regressions) -> Vector:
    """The hazard with its odds scaled in each period or level, so that it expects the exits that the other folds had.

    A learner may shrink their differences, or ignore them. This leaves the baseline hazard free, as Cox's is.
    """

    def seen_over_expected(seen: Mask, expected: Vector) -> Vector:
        seen_total, expected_total = (rows.over_other_folds(each * at_risk, key) for each in (seen, expected))
        return np.asarray((seen_total + _TINY) / (expected_total + _TINY))[key, rows.folds]

    leaving = hazard * seen_over_expected(happened, hazard)
    staying = (1 - hazard) * seen_over_expected(~happened, 1 - hazard)
    return np.asarray(leaving / (leaving + staying))


def transform(
    follow_up: FollowUp, hazards: Hazards, horizon: float, measure: str, weights: Vector | None, clip: float
) -> tuple[Vector, Vector]:
    """Each person's Y*, and their probability of being followed to the horizon, were it not for the event.

    No probability of being followed counts as less than `clip`.
    """
    steps = _Steps.of(follow_up, hazards.ends, horizon, measure, weights)
    y = follow_up.outcome(horizon, measure)
    had_event, _ = follow_up.exits(horizon)
    last = np.searchsorted(steps.ends, follow_up.time)  # beyond the last step for those who pass the horizon
    number = np.arange(len(steps.ends))
    y_star, followed = np.empty(len(y)), np.empty(len(y))
    for start in range(0, len(y), _BLOCK_PEOPLE):
        block = slice(start, start + _BLOCK_PEOPLE)
        event, censoring = steps.hazards(hazards.event[block], hazards.censoring[block])
        q = steps.expected_outcomes(event)
        g = np.ones_like(event)
        g[:, 1:] = np.cumprod(1 - censoring[:, :-1], axis=1)
        falls_here = had_event[block, None] & (number == last[block, None])
        news = np.where(falls_here, y[block, None], q[:, 1:]) - q[:, :-1]
        y_star[block] = q[:, 0] + np.sum(news / np.maximum(g, clip), axis=1, where=number <= last[block, None])
        followed[block] = g[:, -1]
    return y_star, followed


@dataclass(frozen=True, eq=False)
class _Steps:
    """The steps up to one horizon."""

    ends: Vector
    period: Codes
    # Of its period's events, the share in the step and the share up to its end; the same for its censorings.
    events: tuple[Vector, Vector]
    losses: tuple[Vector, Vector]
    y_if_event: Vector  # the mean Y of those whose event falls in the step
    y_if_none: float

    @classmethod
    def of(cls, follow_up: FollowUp, periods: Vector, horizon: float, measure: str, weights: Vector | None) -> "_Steps":
        time, exits = follow_up.time, follow_up.exits(periods[-1])
        weight = np.ones(len(time)) if weights is None else weights
        # Steps run to the end of the last period, of which an earlier horizon takes only a part.
        exit_times = time[(exits[0] | exits[1]) & (weight > 0)]
        ends = np.union1d(_grid(exit_times, _MOST_STEPS, horizon), [*periods, exit_times.max()])
        period, kept = np.searchsorted(periods, ends), ends <= horizon

        def by_step(values: Vector, who: Mask) -> Vector:
            return np.bincount(np.searchsorted(ends, time[who]), values[who], len(ends)).astype(float)

        def shares(who: Mask) -> tuple[Vector, Vector]:
            amounts = by_step(weight, who)
            share = amounts / np.maximum(np.bincount(period, amounts)[period], _TINY)
            so_far = np.concatenate([np.cumsum(share[period == each]) for each in range(len(periods))])
            return share[kept], so_far[kept]

        if measure == "risk":
            y_if_event, y_if_none = np.ones(len(ends)), 0.0
        else:
            y_if_event = by_step(weight * time, exits[0]) / np.maximum(by_step(weight, exits[0]), _TINY)
            y_if_none = horizon
        return cls(ends[kept], period[kept], shares(exits[0]), shares(exits[1]), y_if_event[kept], y_if_none)

    def hazards(self, event: Matrix, censoring: Matrix) -> tuple[Matrix, Matrix]:
        """From people by periods to people by steps. At one time, events come before censorings."""
        event, censoring = event[:, self.period], censoring[:, self.period]
        events_here, losses_here = event * self.events[0], censoring * self.losses[0]
        staying = np.maximum(1 - event * self.events[1] - censoring * self.losses[1], 0) + _TINY
        return events_here / (staying + losses_here + events_here), losses_here / (staying + losses_here)

    def expected_outcomes(self, event: Matrix) -> Matrix:
        """Q at the start, and after each step, from the steps' hazards of the event."""
        q = np.full((len(self.ends) + 1, len(event)), self.y_if_none, dtype=float)
        for step in reversed(range(len(self.ends))):
            q[step] = q[step + 1] + event[:, step] * (self.y_if_event[step] - q[step + 1])
        return q.T
