"""Forecasting the *base load*, which is the building's load less the solar power, from its past.

The last three weeks give a `usual` load and a `spread` for each time of day, on weekdays and at
weekends. A *deviation* is the difference of a reading from the usual load, in spreads. Then

    expected = usual + spread * (a * latest deviation + b * its mean over two hours)

where `a` and `b` are fitted by least squares for each number of steps ahead.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kilowait._support.arrays import Floats, Ints
from kilowait._support.clock import HOUR_S
from kilowait.prices.timeline import Timeline

_PAST_DAYS = 21
_RECENT_HOURS = 2
_FADES_WITHIN_HOURS = 8
# Later steps get this share of the error that is still to build up as a margin of their own.
_CAUTION_AHEAD = 0.2
# How much the room below the top counts in the size of the error, against the recent errors.
_WEIGHT_OF_ROOM = 0.85


class BaseLoad(NamedTuple):
    """The base load of some steps. [kW]"""

    expected_kw: Floats
    error_kw: Floats  # the usual size of the error of a forecast that is made just before the step
    drift_kw: Floats  # and of the change in the forecast from now until then
    highest_kw: float  # the highest that it has been lately

    @classmethod
    def certain(cls, base_kw: Floats) -> "BaseLoad":
        """A forecast that knows of no error."""
        return cls(base_kw, np.zeros(len(base_kw)), np.zeros(len(base_kw)), -np.inf)

    def from_earlier(self, steps: int) -> "BaseLoad":
        """The same, with its first step repeated so many times more."""
        step = np.maximum(np.arange(-steps, len(self.expected_kw)), 0)
        return BaseLoad(
            self.expected_kw[step], self.error_kw[step], self.drift_kw[step], self.highest_kw
        )

    def with_margin_kw(self, errors: float | Floats) -> Floats:
        """The expected load plus so many usual errors, but no more than has been seen."""
        if self.highest_kw == -np.inf:  # this is quicker, and many sites have no base load
            return self.expected_kw + np.zeros(np.shape(errors))
        margin_kw = errors * self.error_kw + _CAUTION_AHEAD * self.drift_kw
        cautious_kw = np.minimum(self.expected_kw + margin_kw, self.highest_kw)
        return np.asarray(np.maximum(cautious_kw, self.expected_kw))


class _Habits(NamedTuple):
    """What the past weeks show. A *place* is a time of day, on weekdays or at weekends."""

    usual_kw: Floats  # [place]
    spread_kw: Floats  # [place]
    error_kw: Floats  # [place]
    top_kw: Floats  # [place]: the highest within an hour of that time of day
    error_per_room: float  # the size of errors, against how far the forecast lay below `top_kw`
    weights: Floats  # [steps later, 2]: `a` and `b`

    def error_of(self, expected_kw: Floats, place: Ints, volatility: Floats) -> Floats:
        """The size of the error of a forecast, if recent errors were `volatility` times the usual.

        It also grows with the room below the top, because only a sun that shines can be lost.
        """
        by_recent_kw = self.error_kw[place] * volatility
        by_room_kw = self.error_per_room * np.maximum(self.top_kw[place] - expected_kw, 0)
        variance = (1 - _WEIGHT_OF_ROOM) * by_recent_kw**2 + _WEIGHT_OF_ROOM * by_room_kw**2
        return np.sqrt(variance)


class _Day(NamedTuple):
    """What is known as each step of one day starts."""

    steps: range
    habits: _Habits | None  # None until there is a day of readings
    deviations: Floats  # [step, 2]: the latest, and its recent mean
    volatility: Floats  # [step]: how large the recent errors were, against the usual ones


class BaseLoadForecast:
    """A forecast rests only on the steps before it, so `base_kw` may hold later ones too."""

    def __init__(self, steps: Timeline, base_kw: Floats) -> None:
        self._steps = steps
        self._base_kw = base_kw
        self._is_zero = not np.count_nonzero(np.nan_to_num(base_kw))
        self._place = steps.time_of_day + steps.slots_a_day * steps.is_weekend
        self._steps_an_hour = HOUR_S // steps.slot_s
        self._recent_steps = _RECENT_HOURS * self._steps_an_hour
        self._day = _Day(range(0), None, np.empty((0, 2)), np.empty(0))

    def has_habits(self, step: int) -> bool:
        """Whether a forecast at `step` has a day of readings to go by."""
        return self._day_of(step).habits is not None

    def ahead(self, step: int, steps: int) -> BaseLoad:
        """The base load of `steps` steps from `step` on."""
        if self._is_zero:
            return BaseLoad.certain(np.zeros(steps))
        day = self._day_of(step)
        if day.habits is None:
            return BaseLoad.certain(np.full(steps, self._latest_kw(step)))
        habits, now = day.habits, step - day.steps.start
        place = self._place.take(np.arange(step, step + steps), mode="clip")
        weights, spread_kw = np.zeros((steps, 2)), habits.spread_kw[place]
        weights[: len(habits.weights)] = habits.weights[:steps]
        expected_kw = habits.usual_kw[place] + (weights @ day.deviations[now]) * spread_kw

        persistence = np.minimum(np.maximum(weights.sum(axis=1), 0), 1)
        error_kw = habits.error_of(expected_kw, place, 1 + (day.volatility[now] - 1) * persistence)
        drift_kw = spread_kw * np.sqrt(1 - persistence**2)
        drift_kw[0] = 0
        return BaseLoad(expected_kw, error_kw, drift_kw, habits.top_kw.max())

    def _latest_kw(self, step: int) -> float:
        """The last reading in the day before `step`, or else 0."""
        a_day_kw = self._base_kw[max(step - self._steps.slots_a_day, 0) : step]
        return float(np.append(0, a_day_kw[np.isfinite(a_day_kw)])[-1])

    def of_the_past(self, span: range, now: int) -> BaseLoad:
        """The base load of some steps before `now`, with the errors that are usual by now."""
        habits, past = self._day_of(now).habits, np.array(span)
        if habits is None:
            return BaseLoad.certain(np.nan_to_num(self._base_kw[past]))
        place, base_kw = self._place[past], self._base_kw[past]
        known_kw = np.where(np.isfinite(base_kw), base_kw, habits.usual_kw[place])
        return BaseLoad(known_kw, habits.error_kw[place], np.zeros(len(past)), habits.top_kw.max())

    def _day_of(self, step: int) -> _Day:
        if step in self._day.steps:
            return self._day
        day = self._steps.day[step]
        first, start, stop = self._steps.day.searchsorted([day - _PAST_DAYS, day, day + 1])
        self._day = self._day._replace(steps=range(start, stop), habits=None)
        readings = np.isfinite(self._base_kw[first:start]).sum()
        if self._is_zero or readings < 0.9 * self._steps.slots_a_day:
            return self._day

        habits = self._habits(np.arange(first, start))
        span = np.arange(start - 2 * self._recent_steps, stop)
        place = self._place[span]
        deviation = (self._base_kw[span] - habits.usual_kw[place]) / habits.spread_kw[place]
        known = self._known_deviations(deviation)
        error_kw = (deviation - known @ habits.weights[0]) * habits.spread_kw[place]
        squared_error = np.nan_to_num((error_kw / habits.error_kw[place]) ** 2, nan=1)
        volatility = np.sqrt((1 + self._recent_mean(squared_error)) / 2)  # halfway to the usual
        self._day = _Day(
            range(start, stop), habits, known[span >= start], volatility[span >= start]
        )
        return self._day

    def _habits(self, past: Ints) -> _Habits:
        a_day, base_kw, place = self._steps.slots_a_day, self._base_kw[past], self._place[past]
        any_day_kw = _means(
            base_kw, place % a_day, a_day, fallback=np.nanmean(base_kw, keepdims=True)
        )
        usual_kw = _means(base_kw, place, 2 * a_day, fallback=np.tile(any_day_kw, 2))
        # A least spread keeps a very regular load from making any difference look huge.
        least_kw = 0.02 * np.abs(usual_kw).max() + 1e-6
        spread_kw = np.maximum(self._size_by_place(base_kw - usual_kw[place], place), least_kw)
        deviation = (base_kw - usual_kw[place]) / spread_kw[place]
        known = self._known_deviations(deviation)
        weights = _fitted_weights(known, deviation, _FADES_WITHIN_HOURS * self._steps_an_hour)
        error_kw = (deviation - known @ weights[0]) * spread_kw[place]
        top_kw = np.full(a_day, np.nanmin(base_kw))
        np.fmax.at(top_kw, place % a_day, base_kw)
        top_kw = np.tile(self._within_an_hour(top_kw).max(axis=0), 2)
        room_kw = np.maximum(top_kw[place] - (base_kw - error_kw), 0)
        return _Habits(
            usual_kw,
            spread_kw,
            error_kw=self._size_by_place(error_kw, place) + 1e-9,
            top_kw=top_kw,
            error_per_room=np.sqrt(np.nansum(error_kw**2) / (np.nansum(room_kw**2) + least_kw**2)),
            weights=weights,
        )

    def _known_deviations(self, deviation: Floats) -> Floats:
        """`[step, 2]`: that of the step before, and the recent mean. A gap counts as usual."""
        deviation = np.nan_to_num(deviation)
        return np.column_stack([np.append(0, deviation[:-1]), self._recent_mean(deviation)])

    def _recent_mean(self, values: Floats) -> Floats:
        """For each step, the mean of those shortly before it."""
        padded = np.append(np.zeros(self._recent_steps), values[:-1])
        return np.asarray(sliding_window_view(padded, self._recent_steps).mean(axis=1))

    def _size_by_place(self, values: Floats, place: Ints) -> Floats:
        """The root mean square of `values` within an hour of each time of day."""
        a_day = self._steps.slots_a_day
        squares = _means(values**2, place % a_day, a_day, fallback=np.zeros(1))
        return np.tile(np.sqrt(self._within_an_hour(squares).mean(axis=0)), 2)

    def _within_an_hour(self, by_time_of_day: Floats) -> Floats:
        """`[i, time of day]`: the values from an hour before to an hour after."""
        shifts = np.arange(-self._steps_an_hour, self._steps_an_hour + 1)[:, None]
        return by_time_of_day.take(np.arange(len(by_time_of_day)) + shifts, mode="wrap")


def _means(values: Floats, group: Ints, groups: int, fallback: Floats) -> Floats:
    """The mean of the known values in each group, or `fallback` if it has none."""
    is_known = np.isfinite(values)
    counts = np.bincount(group[is_known], minlength=groups)
    sums = np.bincount(group[is_known], values[is_known], minlength=groups)
    return np.where(counts > 0, sums / np.maximum(counts, 1), fallback)


def _fitted_weights(known: Floats, deviation: Floats, lags: int) -> Floats:
    """`[lag, 2]`: the least-squares weights of `known[step]` for `deviation[step + lag]`.

    With little to go by, they lean towards a deviation that simply lasts.
    """
    later = sliding_window_view(np.append(np.nan_to_num(deviation), np.zeros(lags - 1)), lags)
    lasting = np.array([[1.0], [0.0]])
    return np.asarray(np.linalg.solve(known.T @ known + np.eye(2), known.T @ later + lasting).T)
