"""Describe the Python interface."""

import dataclasses
import inspect
import re
import typing

import polars as pl
from released import examples
from released.shapes import names, plain

import kilowait

# Only kilowait makes these, so their constructors are not public.
RESULT_CLASSES = {
    "Backtest",
    "Bid",
    "Decision",
    "Decisions",
    "FittedModel",
    "Plan",
    "Policy",
    "PolicyResult",
    "PriceModel",
    "PriceSeries",
    "SampleData",
    "Sessions",
    "Study",
    "StudyResult",
    "Thresholds",
}
PUBLIC_SPECIAL_METHODS = ("__len__", "__iter__", "__getitem__", "__contains__")


def names_and_parameters(folder):
    """The names of the public modules, and the parameters of their functions and constructors."""
    return _module("kilowait", kilowait)


def attributes_and_columns(folder):
    """The attributes of an object of each class, its methods' parameters, its frames' columns."""
    found = {}
    for class_name, instance in _instances(folder).items():
        title, attributes = f"kilowait.{class_name}", {}
        found[title] = attributes
        public_class = getattr(kilowait, class_name)
        assert isinstance(instance, public_class), f"{instance!r} is no longer a {title}"
        for name, facts in _public_attributes(instance).items():
            value = getattr(instance, name)
            attributes[name] = facts | {"method": inspect.isroutine(value)}
            if inspect.isroutine(value):
                found[f"{title}.{name}()"] = _parameters(value)
            elif isinstance(value, pl.DataFrame):
                found[f"{title}.{name} columns"] = names(value.columns)
    return found


def _module(title, module):
    found = {title: names(name for name in module.__all__ if hasattr(module, name))}
    for name in found[title]:
        value, path = getattr(module, name), f"{title}.{name}"
        if inspect.ismodule(value):
            found |= _module(path, value)
        elif typing.is_typeddict(value):
            found[path] = _keywords(value)
        elif inspect.isclass(value) and issubclass(value, Exception):
            bases = [base.__name__ for base in value.__mro__ if base.__module__ == "builtins"]
            found[f"{path} bases"] = names(bases)
        elif callable(value) and name not in RESULT_CLASSES:
            found[f"{path}()"] = _parameters(value)
    return found


def _parameters(function):
    found = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            found = _unpacked_keywords(function, parameter) | found
            continue
        facts = found[parameter.name] = {}
        if parameter.kind is not parameter.KEYWORD_ONLY:
            facts["position"] = position
        if parameter.kind is parameter.POSITIONAL_ONLY:
            facts["positional_only"] = True
        if parameter.default is not parameter.empty:
            facts["default"] = plain(parameter.default)
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            facts["required"] = True
    return found


def _unpacked_keywords(function, parameter):
    """The keywords behind `**options: Unpack[SomeOptions]`."""
    annotation = parameter.annotation
    if isinstance(annotation, str):
        annotation = typing.get_type_hints(function)[parameter.name]
    if typing.get_origin(annotation) is not typing.Unpack:
        return {}
    return _keywords(typing.get_args(annotation)[0])


def _keywords(options):
    return {
        name: {"required": True} if name in options.__required_keys__ else {}
        for name in options.__annotations__
    }


def _public_attributes(instance):
    """All without an underscore, unless the docstring says "Only `a` and `b` are public"."""
    docstring = " ".join((type(instance).__doc__ or "").split())
    if only := re.search(r"Only (`[^.]*`) (?:is|are) public", docstring):
        listed = re.findall(r"`(\w+)`", only[1].replace("len()", "__len__"))
        return names(name for name in listed if hasattr(instance, name))
    fields = dataclasses.fields(instance) if dataclasses.is_dataclass(instance) else ()
    field_names = {field.name for field in fields}
    return {
        name: {"dataclass_field": True} if name in field_names else {}
        for name in dir(instance)
        if not name.startswith("_") or name in PUBLIC_SPECIAL_METHODS
    }


def _instances(folder):
    """An object of each public class. Add those of a release before writing its snapshot."""
    examples.write_inputs(folder)
    prices = kilowait.models.normal([40, 30], 10, reserve=5, slot_minutes=60)
    load = kilowait.Load(10, 7, 120)
    policy = kilowait.solve(prices, load)
    fleet = kilowait.Aggregator(prices)
    fleet.add({"car": load})
    backtest = kilowait.backtest(**examples.backtest(folder))
    study = kilowait.study(**examples.STUDY, sigmas=[10])
    return {
        "Aggregator": fleet,
        "Backtest": backtest,
        "Bid": policy.bid(0),
        "Decision": policy.decide(0, 35),
        "Decisions": fleet.decide(35),
        "FittedModel": kilowait.fit(**examples.market(folder)),
        "Load": load,
        "Plan": kilowait.plan(**examples.plan(folder)),
        "Policy": policy,
        "PolicyResult": backtest.policies["optimal"],
        "PriceModel": prices,
        "PriceSeries": kilowait.read_prices(folder / "prices.csv"),
        "ReservePrices": kilowait.read_reserve_prices(folder / "reserve_prices.csv"),
        "SampleData": kilowait.sample_data(),
        "Sessions": kilowait.read_sessions(folder / "sessions.csv"),
        "Study": study,
        "StudyResult": study.results[10]["optimal"],
        "Thresholds": policy.thresholds,
    }
