"""The questions of `kilowait serve --init`, which set up a home."""

import asyncio
import os
import re
import shlex
import socket
import sys
import time
from functools import partial
from pathlib import Path

from kilowait._support import clock
from kilowait._support.errors import InputError, one_of
from kilowait.cli.prompts import ask, ask_number, ask_yes
from kilowait.live.config import NAME_PATTERN
from kilowait.live.config_file import new_password, read_config
from kilowait.live.feed_settings import terms_of
from kilowait.live.first_settings import Answers, Keys, write_first_settings
from kilowait.readers.providers.fetcher import PROVIDERS, Fetcher, Order
from kilowait.readers.providers.provider import Provider
from kilowait.readers.weekly import read_weekly_times

_NO_PROVIDER = "none"
_FOR_HOMES = [name for name, provider in PROVIDERS.items() if provider.base_url]


def set_up(folder: Path, base_url: str | None) -> Path:
    """Ask, write the settings, and say what to do next. Returns their path."""
    print("Press Enter to take the answer in brackets.")
    answers = Answers()
    while not _ask_for_prices(answers, base_url):
        print("Let us try that again.")
    name, password = _ask_for_charger(answers)
    answers.site = {
        "departure": ask("When does the car usually leave?", _departure, "07:00"),
        "energy_kwh": ask_number("How many kWh does it usually need?", "20", above=0, at_most=2000),
    }
    if ask_yes("May your charger and your phone reach this computer, without encryption?"):
        answers.server = {"host": "0.0.0.0"}
    _ask_for_broker(answers)
    path = write_first_settings(folder, answers)
    _tell_next_steps(path, name, password)
    return path


def _ask_for_prices(answers: Answers, base_url: str | None) -> bool:
    """Returns whether that is settled."""
    choices = [*_FOR_HOMES, _NO_PROVIDER]
    print(f"The providers are {', '.join(_FOR_HOMES)} and {_NO_PROVIDER}.")
    name = ask("Who publishes your prices?", lambda text: one_of("That", text.lower(), choices))
    if name == _NO_PROVIDER:
        answers.market = {"timezone": ask("Which time zone are you in?", _timezone)}
        print("Cars charge at once until you add a feed or a tariff to the settings.")
        return True

    provider = PROVIDERS[name]
    area = _ask_for_area(provider)
    market = "real-time" if "real-time" in provider.markets else "day-ahead"
    terms = terms_of(provider, area, market)
    terms["timezone"] = ask("Which time zone are you in?", _timezone, str(terms["timezone"]))
    credentials = {
        each: ask(f"What is your {each} for {name}?", str, is_secret=True)
        for each in provider.credentials
        if not os.environ.get(provider.variable_of(each))
    }
    feed: Keys = {"provider": name, "area": area, "base_url": base_url, **credentials}
    order = Order(name, area=area, market=market, base_url=base_url, credentials=credentials)
    try:
        its_currency = _try_to_fetch(order)
    except InputError as error:
        print(f"  {str(error).replace('--area', 'the area')}")
        if not ask_yes("Keep these answers anyway?"):
            return False
        its_currency = None
    terms["currency"] = currency = ask("In which currency do you pay?", _currency, its_currency)
    if its_currency not in (None, currency) and currency not in provider.price_titles:
        feed["exchange_rate"] = ask_number(
            f"How many {currency} is one {its_currency}?", None, above=0, at_most=1e6
        )
    answers.market, answers.new_tables["[[feeds]]"] = terms, feed
    answers.tariff = None if provider.includes_fees else _ask_for_fees(currency)
    return True


def _ask_for_area(provider: Provider) -> str | None:
    def read(text: str) -> str | None:
        provider.area(text)
        return text or None

    if provider.area_example:
        return ask(f"Which is your price area, such as {provider.area_example}?", read)
    if provider.other_areas:
        return ask("If you have several homes there, what is this one called?", read, "")
    return None


def _try_to_fetch(order: Order) -> str | None:
    """Fetch the latest prices, and return their currency."""
    print("Fetching prices ...", flush=True)
    fetcher, now_s = Fetcher(order, {}), time.time()
    tables = asyncio.run(fetcher.tables(now_s - clock.DAY_S / 2, now_s + 2 * clock.DAY_S, now_s))
    series = fetcher.prices_in(tables)
    if series is None:
        raise InputError(f"{order.provider} has no prices for today in that area.")
    print(f"That works. They reach to {clock.spell(series.end_s, fetcher.timezone)}.")
    return series.currency


def _ask_for_fees(currency: str) -> Keys | None:
    question = f"How many {currency} of fees and taxes come on each kWh, before VAT?"
    per_kwh = ask_number(question, "0", at_least=0, at_most=1000)
    if per_kwh > 5 and ask_yes(f"That is a lot. Is it in hundredths of one {currency}?"):
        per_kwh /= 100
    vat_percent = ask_number("How many percent is your VAT?", "0", at_least=0, at_most=50)
    if 0 < vat_percent < 1 and ask_yes(f"Do you mean {100 * vat_percent:g} percent?"):
        vat_percent *= 100
    if not (per_kwh or vat_percent):
        return None
    return {
        "version": 1,
        "currency": currency,
        "vat": vat_percent / 100,
        "import.spot": 1,
        "import.per_kwh": per_kwh,
    }


def _ask_for_charger(answers: Answers) -> tuple[str, str]:
    """Returns its name and its password."""
    name = ask("What shall your charger be called?", _charger_name, "garage")
    max_kw = ask_number("How many kW can it deliver?", "11", at_least=1, at_most=1000)
    read_phases = partial(one_of, "That", choices=["1", "2", "3"])
    phases = ask("On how many phases?", read_phases, "3" if max_kw in (11, 22) else "1")
    password = new_password()
    table: Keys = {"password": password, "max_kw": max_kw, "phases": int(phases)}
    answers.new_tables[f'[chargers."{name}"]'] = table | {
        "remote_start": not ask_yes("Must a card be shown to start it?")
    }
    return name, password


def _ask_for_broker(answers: Answers) -> None:
    address = ask("For Home Assistant, where is your MQTT broker?", _broker, _NO_PROVIDER)
    if address is None:
        return
    username = ask("Which user name does it take, if any?", str, "")
    password = ask("And which password?", str, "", is_secret=True) if username else ""
    answers.new_tables["[mqtt]"] = address | {
        "username": username or None,
        "password": password or None,
    }


def _tell_next_steps(path: Path, name: str, password: str) -> None:
    server = read_config(path).server
    host = socket.gethostname() if server.host == "0.0.0.0" else server.host
    # A terminal is no log, so there the link can carry the token.
    token = f"#{server.token.get_secret_value()}" if sys.stdout.isatty() else ""
    by_hand = " and enter the token from the settings"
    print(
        f"\n1. Start the service with: kilowait serve --state {shlex.quote(str(path.parent))}",
        f"2. In your charger's OCPP settings, enter ws://{host}:{server.port}/ocpp/{name}",
        f"   with the user name {name} and the password {password}",
        f"3. Open http://{host}:{server.port}/login{token or by_hand}",
        sep="\n",
    )
    if server.host == "127.0.0.1":
        print(
            "Only this computer can reach those addresses so far. For your charger and your phone, "
            "set host and turn on TLS in the settings."
        )


def _timezone(text: str) -> str:
    return clock.zone(text).key


def _departure(text: str) -> str:
    read_weekly_times("That", text)
    return text.zfill(len("07:00"))


def _currency(text: str) -> str:
    if not re.fullmatch("[A-Za-z]{3}", text):
        raise InputError("Give its three letters, such as EUR.")
    return text.upper()


def _charger_name(text: str) -> str:
    if not re.fullmatch(NAME_PATTERN, text):
        raise InputError("Use up to 48 letters, digits, dots and dashes.")
    return text


def _broker(text: str) -> Keys | None:
    parts = re.fullmatch(r"([\w.-]+)(?::(\d{1,5}))?", text)
    if parts is None or not 0 < int(parts[2] or 1) < 2**16:
        raise InputError("Write it like homeassistant.local or 192.168.1.5:1883.")
    return None if text == _NO_PROVIDER else {"host": parts[1], "port": parts[2] and int(parts[2])}
