"""The cheapest way to charge under uncertain prices, while selling regulation reserve.

The names listed here are the public interface. They load on first use, so that importing the
package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kilowait import charts as charts
    from kilowait import models as models
    from kilowait._support.errors import InputError as InputError
    from kilowait.control.observation import Observation as Observation
    from kilowait.control.strategy import Request as Request
    from kilowait.control.strategy import Strategy as Strategy
    from kilowait.policy.aggregator import Aggregator as Aggregator
    from kilowait.policy.aggregator import Decisions as Decisions
    from kilowait.policy.bids import Bid as Bid
    from kilowait.policy.decisions import Decision as Decision
    from kilowait.policy.single import Policy as Policy
    from kilowait.policy.solve import solve as solve
    from kilowait.policy.thresholds import Thresholds as Thresholds
    from kilowait.prices.fitted import FittedModel as FittedModel
    from kilowait.prices.known import KnownPrices as KnownPrices
    from kilowait.prices.model import PriceModel as PriceModel
    from kilowait.prices.series import PriceSeries as PriceSeries
    from kilowait.prices.series import ReservePrices as ReservePrices
    from kilowait.readers.market import MarketOptions as MarketOptions
    from kilowait.readers.prices import PriceOptions as PriceOptions
    from kilowait.readers.prices import read_prices as read_prices
    from kilowait.readers.prices import read_reserve_prices as read_reserve_prices
    from kilowait.readers.providers.download import download as download
    from kilowait.readers.sessions import SessionOptions as SessionOptions
    from kilowait.readers.sessions import read_sessions as read_sessions
    from kilowait.readers.site import SiteOptions as SiteOptions
    from kilowait.readers.tables.table import TextOptions as TextOptions
    from kilowait.report.pages import write_report as write_report
    from kilowait.simulate.backtest import backtest as backtest
    from kilowait.simulate.batch import backtests as backtests
    from kilowait.simulate.battery.backtest import battery as battery
    from kilowait.simulate.battery.results import BatteryResult as BatteryResult
    from kilowait.simulate.battery.results import BatteryTotals as BatteryTotals
    from kilowait.simulate.commitment_result import CommitmentResult as CommitmentResult
    from kilowait.simulate.demo import SampleData as SampleData
    from kilowait.simulate.demo import demo as demo
    from kilowait.simulate.demo import sample_data as sample_data
    from kilowait.simulate.fit import fit as fit
    from kilowait.simulate.planning.plan import plan as plan
    from kilowait.simulate.planning.result import Plan as Plan
    from kilowait.simulate.results import Backtest as Backtest
    from kilowait.simulate.results import PolicyResult as PolicyResult
    from kilowait.simulate.study import Study as Study
    from kilowait.simulate.study import StudyResult as StudyResult
    from kilowait.simulate.study import study as study
    from kilowait.simulate.two_way_result import TwoWayResult as TwoWayResult
    from kilowait.site.loads import Load as Load
    from kilowait.site.sessions import Sessions as Sessions
    from kilowait.site.two_way import TwoWay as TwoWay

__version__ = "0.1.0"

_PUBLIC = {
    "_support.errors": ["InputError"],
    "control.observation": ["Observation"],
    "control.strategy": ["Request", "Strategy"],
    "policy.aggregator": ["Aggregator", "Decisions"],
    "policy.bids": ["Bid"],
    "policy.decisions": ["Decision"],
    "policy.single": ["Policy"],
    "policy.solve": ["solve"],
    "policy.thresholds": ["Thresholds"],
    "prices.fitted": ["FittedModel"],
    "prices.known": ["KnownPrices"],
    "prices.model": ["PriceModel"],
    "prices.series": ["PriceSeries", "ReservePrices"],
    "readers.market": ["MarketOptions"],
    "readers.prices": ["PriceOptions", "read_prices", "read_reserve_prices"],
    "readers.providers.download": ["download"],
    "readers.sessions": ["SessionOptions", "read_sessions"],
    "readers.site": ["SiteOptions"],
    "readers.tables.table": ["TextOptions"],
    "report.pages": ["write_report"],
    "simulate.backtest": ["backtest"],
    "simulate.batch": ["backtests"],
    "simulate.battery.backtest": ["battery"],
    "simulate.battery.results": ["BatteryResult", "BatteryTotals"],
    "simulate.demo": ["SampleData", "demo", "sample_data"],
    "simulate.fit": ["fit"],
    "simulate.planning.plan": ["plan"],
    "simulate.planning.result": ["Plan"],
    "simulate.commitment_result": ["CommitmentResult"],
    "simulate.results": ["Backtest", "PolicyResult"],
    "simulate.study": ["Study", "StudyResult", "study"],
    "simulate.two_way_result": ["TwoWayResult"],
    "site.loads": ["Load"],
    "site.sessions": ["Sessions"],
    "site.two_way": ["TwoWay"],
}
_MODULES = ["charts", "models"]
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted([*_HOME, *_MODULES])

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return import_module(f"kilowait.{name}")
        if name not in _HOME:
            raise AttributeError(f"module 'kilowait' has no attribute {name!r}")
        return getattr(import_module(f"kilowait.{_HOME[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
