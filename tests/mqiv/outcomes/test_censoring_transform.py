"""The censoring transform, against Kaplan–Meier and a transcription of its martingale form."""

import numpy as np
import pandas as pd
import pytest

from mqiv._outcomes.censored import FollowUp, Hazards, transform
from mqiv._outcomes.regressions import Predictors, Regressions


def follow_up(seed, n=150, decimals=1):
    rng = np.random.default_rng(seed)
    event_time, loss_time = (rng.exponential(scale, n).round(decimals) for scale in (4, 5))
    return FollowUp(np.minimum(event_time, loss_time), event_time <= loss_time), rng


def kaplan_meier(time, event, weights, horizon):
    """The risk by the horizon, and the area under the survival curve."""
    surviving, area, before = 1.0, 0.0, 0.0
    for each in sorted(set(time[event & (time <= horizon)])):
        area, before = area + surviving * (each - before), each
        surviving *= 1 - weights[event & (time == each)].sum() / weights[time >= each].sum()
    return {"risk": 1 - surviving, "restricted_mean": area + surviving * (horizon - before)}


@pytest.mark.parametrize("measure", ["risk", "restricted_mean"])
@pytest.mark.parametrize(("seed", "horizon"), [(0, 5.0), (1, 2.0), (2, 3.25), (3, 0.5)])
def test_with_the_samples_own_hazards_the_mean_is_kaplan_meiers(seed, horizon, measure):
    people, rng = follow_up(seed)
    time, event, weights = people.time, people.event, rng.uniform(0.5, 2, 150)
    starts, ends = [-1, 1.0, 2.5], np.array([1.0, 2.5, 5.0])
    shares = [
        [weights[who & (time > start) & (time <= end)].sum() / weights[time > start].sum() for start, end in spans]
        for who, spans in ((who, zip(starts, ends, strict=True)) for who in (event, ~event & (time < 5)))
    ]
    hazards = Hazards(ends, *(np.tile(each, (150, 1)) for each in shares))
    y_star, _ = transform(people, hazards, horizon, measure, weights, 0.01)
    assert np.average(y_star, weights=weights) == pytest.approx(kaplan_meier(time, event, weights, horizon)[measure])


@pytest.mark.parametrize("measure", ["risk", "restricted_mean"])
def test_it_equals_the_weighted_outcome_plus_the_censoring_martingale(measure):
    people, rng = follow_up(4, decimals=0)
    times, horizon = np.arange(5.0), 4.0
    event, loss = rng.uniform(0.05, 0.4, (2, 150, 5))
    y_star, followed = transform(people, Hazards(times, event, (1 - event) * loss), horizon, measure, None, 1e-6)

    def y(time):
        return float(time <= horizon) if measure == "risk" else min(time, horizon)

    def expected_after(i, time):
        later = range(time + 1, 5)
        chances = [event[i, t] * np.prod(1 - event[i, time + 1 : t]) for t in later]
        return sum(chance * y(t) for chance, t in zip(chances, later, strict=True)) + (1 - sum(chances)) * y(np.inf)

    for i, (time, had_event) in enumerate(zip(people.time.astype(int), people.event, strict=True)):
        is_known = had_event or time >= horizon
        last = min(time, 4)
        right = y(time if had_event else np.inf) / np.prod(1 - loss[i, :last]) if is_known else 0.0
        for t in range(last if is_known else time + 1):
            jump = (not is_known and t == time) - loss[i, t]
            right += expected_after(i, t) * jump / np.prod(1 - loss[i, : t + 1])
        assert y_star[i] == pytest.approx(right)
    assert followed == pytest.approx(np.prod(1 - loss[:, :4], axis=1))


def test_an_event_at_the_horizon_counts_and_follow_up_to_it_is_enough():
    people = FollowUp(np.array([5, 5, 4, 4, 6, 6.0]), np.array([1, 0, 1, 0, 1, 0], dtype=bool))
    np.testing.assert_array_equal(people.outcome(5, "risk"), [1, 0, 1, np.nan, 0, 0])
    np.testing.assert_array_equal(people.outcome(5, "restricted_mean"), [5, 5, 4, np.nan, 5, 5])


def test_the_latest_horizon_is_a_quantile_of_the_reverse_kaplan_meier_estimate():
    # After times 2, 4 and 5, the shares still followed are 3/4, 3/8 and 0.
    people = FollowUp(np.array([1, 2, 3, 4, 5.0]), np.array([1, 0, 1, 0, 0], dtype=bool))
    everyone = np.ones(5, dtype=bool)
    assert [people.followed_until(share, everyone, None) for share in (0.8, 0.75, 0.5, 0.1)] == [2, 4, 4, 5]
    assert people.followed_until(0.1, people.event, None) == np.inf


def test_a_persons_periods_share_their_fold_and_are_never_split():
    folds, treated = np.array([2, 0, 1]), np.array([True, False, True])
    people = Predictors(pd.DataFrame({"period": [7.0, 8, 9]}), (treated,), ())
    rows = Regressions(people, None, treated, None, folds, 0, "nested", None).by_period(2)
    assert rows.folds.tolist() == [2, 2, 0, 0, 1, 1]
    assert rows.groups.tolist() == [0, 0, 1, 1, 2, 2]
    assert rows.predictors.features.to_numpy().tolist() == [[7, 0], [7, 1], [8, 0], [8, 1], [9, 0], [9, 1]]
