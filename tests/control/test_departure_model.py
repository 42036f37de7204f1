"""The departure model, on simulated stays whose true law is known."""

import numpy as np
import pytest

from kilowait.control.departures.features import StayFacts
from kilowait.control.departures.model import DepartureModel

HOUR_S, DAY_S = 3600, 86_400
MONDAY_S = 1_750_032_000  # 2025-06-16 00:00 UTC


def stays(arrival_s, user=None, stated_s=np.nan):
    arrival_s = np.array(arrival_s, float, ndmin=1)
    users = np.full(len(arrival_s), user, object)
    return StayFacts(arrival_s, np.full(len(arrival_s), stated_s, float), users)


def evenings(days):
    return MONDAY_S + DAY_S * np.asarray(days) + 18 * HOUR_S


def hours_by(model, risk, given):
    """After how many hours this share of such cars is expected to have left."""
    return (model.forecast(given).deadline_s(given.arrival_s, risk) - given.arrival_s) / HOUR_S


def taught(*lessons):
    model = DepartureModel("UTC")
    for given, hours in lessons:
        model.learn(given, given.arrival_s + HOUR_S * hours)
    return model


def test_a_new_site_is_cautious_and_grows_bolder():
    next_monday = stays(evenings(70))
    deadlines = [
        hours_by(taught((stays(evenings(range(days))), 13)), 0.05, next_monday).item()
        for days in (0, 3, 60)
    ]
    assert deadlines[0] <= deadlines[1] < 1
    assert 8 < deadlines[2] <= 13


def test_a_new_driver_starts_from_the_site_and_a_known_one_from_their_own_habits():
    days = np.arange(60)
    lessons = [
        (stays(evenings(day), user), hours)
        for day in days
        for user, hours in [("baker", 10), ("a", 14), ("b", 14), ("c", 14)]
    ]
    model = taught(*lessons)
    baker, other, new = (hours_by(model, 0.5, stays(evenings(70), u)) for u in ("baker", "a", "?"))
    assert (baker, other, new) == pytest.approx((10, 14, 14), abs=0.6)


def test_it_tells_a_weekend_from_a_weekday():
    days = np.arange(140)
    model = taught((stays(evenings(days)), np.where(np.isin(days % 7, [4, 5]), 17, 13)))
    assert hours_by(model, 0.5, stays(evenings([140, 144]))) == pytest.approx([13, 17], abs=0.6)


def test_it_learns_how_far_statements_can_be_trusted():
    rng, arrival_s = np.random.default_rng(0), evenings(np.arange(600) // 10)
    stated_hours = rng.uniform(3, 12, 600)
    model = taught((stays(arrival_s, stated_s=arrival_s + HOUR_S * stated_hours), stated_hours - 1))
    asked = stays(evenings([70, 70]), stated_s=evenings(70) + HOUR_S * np.array([5, 10]))
    assert hours_by(model, 0.5, asked) == pytest.approx([4, 9], abs=0.5)


def random_stays(rng, count):
    arrival_s = MONDAY_S + rng.uniform(0, 100 * DAY_S, count)
    user = rng.integers(8, size=count)
    hours = rng.gamma(3, 1 + user / 3)
    return stays(arrival_s, user.astype(object)), arrival_s + HOUR_S * hours


def test_its_quantiles_hold_on_stays_that_it_has_not_seen():
    given, departure_s = random_stays(np.random.default_rng(1), 6000)
    forecast = DepartureModel("America/Chicago").walk_forward(given, departure_s)
    for risk in (0.05, 0.25, 0.5):
        share = np.mean(departure_s < forecast.deadline_s(given.arrival_s, risk))
        assert 0.6 * risk < share < 1.1 * risk


def test_walking_forward_is_learning_just_the_stays_that_had_ended():
    given, departure_s = random_stays(np.random.default_rng(2), 1200)
    walked = DepartureModel("UTC").walk_forward(given, departure_s)
    for stay in (0, 1, 2):
        ended = np.flatnonzero(departure_s <= given.arrival_s[stay])
        ended, model = ended[np.argsort(departure_s[ended])], DepartureModel("UTC")
        model.learn(given.take(ended), departure_s[ended])
        alone = model.forecast(given.take([stay])).cumulative_hazard[0]
        np.testing.assert_allclose(walked.cumulative_hazard[stay], alone)
