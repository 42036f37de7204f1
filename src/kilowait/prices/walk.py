"""Walking forward through history: when the model is fitted again, and when it issues outlooks.

An *outlook* is the `PriceModel` of the coming slots, as it is issued at one moment.
"""

from functools import cached_property

import numpy as np

from kilowait._support.arrays import Bools, Floats, Ints
from kilowait._support.clock import HOUR_S
from kilowait.prices.fitted import FittedModel, fit_model
from kilowait.prices.forecast.cases import REPLAN_HOURS
from kilowait.prices.forecast.chains import Chain, HourlyChain
from kilowait.prices.forecast.outlook import Issuer
from kilowait.prices.forecast.quantiles import ForecastFunction, own_quantiles, with_quantiles
from kilowait.prices.market import Market
from kilowait.prices.model import PriceModel

_SHORT_HISTORY_DAYS = 60
_OUTLOOKS_AT_ONCE = 12


class WalkForward:
    """The price model as it would have stood at each moment from `first_slot` on.

    It keeps only its latest outlooks, so it is quick for callers who move forward together.

    Parameters
    ----------
    model
        The name of a model to fit at each of `refits`, or a fitted model to use throughout.
    function
        The user's own forecast function.
    chain
        What the outlooks are for.
    """

    def __init__(
        self,
        market: Market,
        first_slot: int,
        model: str | FittedModel = "markov",
        function: ForecastFunction | None = None,
        chain: Chain = Chain.CHARGING,
    ) -> None:
        self.market = market
        self.chain = chain
        self.first_slot = first_slot
        self._model = model
        self._function = function
        self._fitted: dict[int, FittedModel] = {}  # by the number of the refit
        self._latest_issuer: dict[int, Issuer] = {}  # by the number of the refit
        self._outlooks: dict[int, PriceModel] = {}  # by the slot in which they are issued
        self._quantiles_issued = -1
        self._quantiles: tuple[Floats, Floats] | None = None  # the user's
        self._combined: dict[PriceModel, PriceModel] = {}

    @cached_property
    def publications(self) -> Ints:
        """The first slot, and each later one that starts with a newly published day."""
        return self._slots_after(np.diff(self.market.published_until) != 0)

    @cached_property
    def replans(self) -> Ints:
        """The slots in which an outlook is issued: every two hours, and after each publication."""
        period = self.market.wall_clock_s // (REPLAN_HOURS * HOUR_S)
        return np.union1d(self._slots_after(np.diff(period) != 0), self.publications)

    @cached_property
    def refits(self) -> Ints:
        """The slots in which the model is fitted again: monthly, or weekly on a short history."""
        market = self.market
        months, weeks = market.month, market.day // 7
        usable = np.isfinite(market.energy)
        if market.anchor is not None:
            usable &= np.isfinite(market.anchor)
        short_history = usable.cumsum()[:-1] < _SHORT_HISTORY_DAYS * market.slots_a_day
        new_month, new_week = months[1:] != months[:-1], weeks[1:] != weeks[:-1]
        return self._slots_after(new_month | (new_week & short_history))

    def outlook(self, issued: int, stop: int) -> PriceModel:
        """The outlook of `issued`, one of `replans`. It reaches at least up to slot `stop`."""
        slots = stop - issued + 1
        if issued not in self._outlooks or self._outlooks[issued].slots < slots:
            # Half a day more serves most cars that arrive in the meantime.
            self._outlooks = self._issue_from(issued, slots + self.market.slots_a_day // 2)
        return self._with_own_forecast(self._outlooks[issued], issued)

    def hourly(self, issued: int) -> HourlyChain | None:
        """The transitions that take the place of those in the outlook of `issued`, if any do."""
        return self._issuer(self._refit_before(issued)).hourly(self.chain)

    def _refit_before(self, slot: int) -> int:
        return int(self.refits.searchsorted(slot, side="right")) - 1

    def _issue_from(self, issued: int, slots: int) -> dict[int, PriceModel]:
        refit = self._refit_before(issued)
        first = int(np.searchsorted(self.replans, issued))
        coming = self.replans[first : first + _OUTLOOKS_AT_ONCE]
        coming = coming[coming < self._slots_of(refit).stop]
        outlooks = self._issuer(refit).outlooks(coming, slots, self.chain)
        return dict(zip(coming.tolist(), outlooks, strict=True))

    def _with_own_forecast(self, outlook: PriceModel, issued: int) -> PriceModel:
        if issued != self._quantiles_issued:
            self._quantiles = own_quantiles(self.market, issued, self._function)
            self._quantiles_issued = issued
        if self._quantiles is None:
            return outlook
        if outlook not in self._combined:
            self._combined = {outlook: with_quantiles(outlook, *self._quantiles)}
        return self._combined[outlook]

    def _issuer(self, refit: int) -> Issuer:
        slots, model = self._slots_of(refit), self._model
        if refit not in self._fitted:
            self._fitted[refit] = (
                fit_model(self.market, slots.start, model) if isinstance(model, str) else model
            )
        if refit not in self._latest_issuer:
            self._latest_issuer = {refit: self._fitted[refit].issuer(self.market, slots)}
        return self._latest_issuer[refit]

    def _slots_of(self, refit: int) -> range:
        is_last = refit + 1 == len(self.refits)
        stop = self.market.slots if is_last else int(self.refits[refit + 1])
        return range(int(self.refits[refit]), stop)

    def _slots_after(self, changes: Bools) -> Ints:
        """The first slot, and each later one that differs from the slot before it."""
        slots = np.flatnonzero(changes) + 1
        return np.append(self.first_slot, slots[slots > self.first_slot])
