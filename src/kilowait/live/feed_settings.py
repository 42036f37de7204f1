"""Turns the settings of a feed into what the readers take, and their advice back into settings."""

import re

from kilowait._support.errors import InputError
from kilowait.live.config import Config, Feed, MarketTerms
from kilowait.prices.publication import PUBLISHED_AT
from kilowait.readers.price_options import PriceOptions
from kilowait.readers.providers.fetcher import PROVIDERS, Fetcher, Order
from kilowait.readers.providers.general import is_url
from kilowait.readers.providers.provider import Provider

_OPTIONS_AS_KEYS = {
    r"""--column (\w+)=(?:['"]([^'"]*)['"]|(\w+))""": r'columns = { \1 = "\2\3" }',
    r"--(date-order|unit|decimal) (dmy|mdy|ymd|\w*/\w+|[.,](?= |$))": r'\1 = "\2"',
    r"--area (\S+)\.$": r'area = "\1".',
    r"--header\b": "headers",
    r"--(date-order|base-url|timezone|location|unit|decimal|column|area)\b": r"the key \1",
    r"\b(date|base)-(order|url)\b": r"\1_\2",
}


def as_settings(advice: str) -> str:
    """Rewrite advice that names the options of a command.

    >>> as_settings("Give --date-order dmy, or --column price=NAME, or --timezone.")
    'Give date_order = "dmy", or columns = { price = "NAME" }, or the key timezone.'
    """
    for option, key in _OPTIONS_AS_KEYS.items():
        advice = re.sub(option, key, advice)
    return advice


def options_of(feed: Feed, terms: MarketTerms) -> PriceOptions:
    """How to read a feed. A provider has its own clock, and any other feed has the site's."""
    return PriceOptions(
        timezone=feed.timezone or (None if feed.provider else terms.timezone),
        location=feed.location,
        unit=feed.unit,
        date_order=feed.date_order,
        decimal=feed.decimal,
        columns={str(role): name for role, name in feed.columns.items()},
    )


def fetcher_of(feed: Feed, terms: MarketTerms, currency: str | None) -> Fetcher | None:
    """What fetches a feed, or None if it is a file."""
    if (feed.source is None) == (feed.provider is None):
        raise InputError("Give it either a source or a provider.")
    if feed.provider and is_url(feed.provider):
        raise InputError("A URL is a source, and not a provider. Rename the key.")
    if feed.provider and feed.kind == "reserve":
        raise InputError("No provider has reserve prices. Give a source instead.")
    origin = feed.source.get_secret_value() if feed.source else feed.provider or ""
    if feed.source and not is_url(origin):
        for key in ("headers", "area", "base_url", "token", "username", "password"):
            if getattr(feed, key):
                raise InputError(f"A file has no {key}. Leave it out.")
        return None
    secrets = {"token": feed.token, "username": feed.username, "password": feed.password}
    order = Order(
        origin,
        area=feed.area,
        market=_market_of(feed, terms),
        base_url=feed.base_url,
        currency=currency,
        headers={name: value.get_secret_value() for name, value in feed.headers.items()},
        credentials={name: secret.get_secret_value() for name, secret in secrets.items() if secret},
    )
    return Fetcher(order, options_of(feed, terms))


def _market_of(feed: Feed, terms: MarketTerms) -> str | None:
    provider = PROVIDERS.get((feed.provider or "").lower())
    if provider is None:
        return None
    if feed.kind != "day-ahead" and terms.price_known != "day-ahead":
        return "real-time" if "real-time" in provider.markets else "day-ahead"
    if "day-ahead" not in provider.markets:
        raise InputError(
            f"{provider.name} has no day-ahead prices. Leave out kind here, and price_known in "
            "[market]."
        )
    return "day-ahead"


def terms_of(provider: Provider, area: str | None, market: str) -> dict[str, object]:
    """The keys of `[market]` for a site that pays these prices."""
    terms: dict[str, object] = {"timezone": provider.area(area).timezone or provider.timezone}
    if market == "real-time":
        return terms | {"price_known": "after", "slot_minutes": provider.real_time_minutes}
    return terms | {
        "price_known": "day-ahead",
        "published_at": provider.published_at or PUBLISHED_AT,
    }


def with_terms_of_provider(config: Config) -> Config:
    """Fill in what `[market]` leaves out, from the provider of the prices that are paid."""
    terms, stated = config.market, set(config.market.model_fields_set)
    feeds = [feed for feed in config.feeds if feed.kind == "real-time"]
    # Otherwise, day-ahead prices only help to forecast those that come through the API.
    if "price_known" not in stated or terms.price_known == "day-ahead":
        feeds += [feed for feed in config.feeds if feed.kind == "day-ahead"]
    provider = PROVIDERS.get((feeds[0].provider or "").lower()) if feeds else None
    if provider is None:
        return config
    try:
        usual = terms_of(provider, feeds[0].area, _market_of(feeds[0], terms) or "")
    except InputError:
        return config  # The feed says what is wrong with it.
    if usual["price_known"] == "day-ahead" and terms.price_known == "before":
        stated.discard("price_known")  # They are known before their slot, and even earlier.
    unstated = {key: value for key, value in usual.items() if key not in stated}
    return config.model_copy(update={"market": terms.model_copy(update=unstated)})
