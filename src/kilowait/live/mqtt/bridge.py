"""Keeps the connection to the broker, and passes messages both ways."""

import asyncio
import json
import sqlite3
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import aiomqtt

from kilowait._support.errors import InputError
from kilowait.live.config import Mqtt, log
from kilowait.live.controller import Controller
from kilowait.live.faults import Incident
from kilowait.live.mqtt import commands
from kilowait.live.mqtt.battery import BatteryDevice
from kilowait.live.mqtt.charger import MqttLink
from kilowait.live.mqtt.devices import Device, Payload, status_topic
from kilowait.live.prospects import Prospects
from kilowait.live.rates import Bucket

STATE_EVERY_S = 2.0
_FIRST_BACK_OFF_S, _LONGEST_BACK_OFF_S = 1, 30
_LARGEST_MESSAGE_BYTES = 1000
_MESSAGES_PER_SECOND, _MESSAGES_IN_A_BURST = 200, 2000
_PLAIN_PORT, _TLS_PORT = 1883, 8883


class Bridge:
    """One site on one broker."""

    def __init__(self, settings: Mqtt, folder: Path, controller: Controller) -> None:
        self._settings = settings
        self._controller = controller
        self._tls = _tls_context(settings, folder)
        self._devices = {
            each.topic: each for each in (Device(o, settings) for o in controller.outlets)
        }
        self._links = {
            topic: MqttLink(device.outlet, controller, partial(self._send, topic))
            for topic, device in self._devices.items()
            if device.outlet.charger.protocol == "mqtt"
        }
        self._battery = BatteryDevice(settings, controller) if controller.battery else None
        self._client: aiomqtt.Client | None = None
        self._retained: dict[str, str] = {}  # what this connection has published, by topic
        self._has_news = asyncio.Event()
        self._bucket = Bucket(_MESSAGES_PER_SECOND, _MESSAGES_IN_A_BURST)

    async def run(self) -> None:
        """Stay connected for ever."""
        back_off_s = _FIRST_BACK_OFF_S
        while True:
            try:
                async with self._new_client() as client:
                    back_off_s = _FIRST_BACK_OFF_S
                    await self._serve(client)
            except* (aiomqtt.MqttError, ConnectionError) as errors:
                cause = errors.exceptions[0]
                words = f"The MQTT broker cannot be used ({cause}). Check it, and [mqtt]."
                self._controller.faults.report("mqtt", words)
            except* Exception:  # The chargers that need this link must get it back.
                log.exception("The link to MQTT failed")
                self._controller.faults.report("mqtt", "The link to MQTT failed. See the log.")
            await asyncio.sleep(back_off_s)
            back_off_s = min(2 * back_off_s, _LONGEST_BACK_OFF_S)

    def _new_client(self) -> aiomqtt.Client:
        settings = self._settings
        return aiomqtt.Client(
            settings.host,
            settings.port or (_TLS_PORT if self._tls else _PLAIN_PORT),
            username=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            tls_context=self._tls,
            will=aiomqtt.Will(status_topic(settings), "offline", qos=1, retain=True),
            max_queued_incoming_messages=10 * _MESSAGES_IN_A_BURST,
        )

    async def _serve(self, client: aiomqtt.Client) -> None:
        self._client, self._retained = client, {}
        discovery = self._settings.discovery_prefix
        topics = [f"{discovery}/status", f"{discovery}/device/+/config"]
        topics += [f"{topic}/set/+" for topic in self._devices]
        topics += [f"{topic}/report" for topic in self._links]
        topics += [self._battery.report_topic] if self._battery else []
        try:
            await client.subscribe([(topic, 1) for topic in topics])
            self._controller.faults.report("mqtt", None)
            async with asyncio.TaskGroup() as group:
                group.create_task(self._keep_states_fresh())
                async for message in client.messages:
                    await self._receive(message)
        except asyncio.CancelledError:
            # After a goodbye, the broker does not send the last will.
            with suppress(aiomqtt.MqttError):
                await client.publish(status_topic(self._settings), "offline", 1, True, timeout=1)
            raise
        finally:
            self._client = None
            for link in self._links.values():
                link.close()

    async def _keep_states_fresh(self) -> None:
        controller, task = self._controller, asyncio.current_task()
        # In Python 3.11, a publication that ends just as it is cancelled swallows the cancellation.
        while task and not task.cancelling():
            self._has_news.clear()
            for link in self._links.values():
                link.close_if_silent()
            prospects = await Prospects.of(controller)
            messages = {}
            for topic, device in self._devices.items():
                messages[device.discovery_topic] = device.discovery(
                    controller.config, prospects.prices.currency
                )
                messages[f"{topic}/state"] = device.state(prospects)
            if self._battery:
                messages |= self._battery.messages()
            for topic, payload in messages.items():
                await self._retain(topic, json.dumps(payload))
            await self._retain(status_topic(self._settings), "online")
            await asyncio.sleep(STATE_EVERY_S / 10)  # A flood of commands must not hold the loop.
            with suppress(TimeoutError):
                async with asyncio.timeout(STATE_EVERY_S):
                    await self._has_news.wait()

    async def _retain(self, topic: str, text: str) -> None:
        """Publish what has changed."""
        if self._retained.get(topic) != text:
            self._retained[topic] = text
            await self._publish(topic, text)

    async def _send(self, topic: str, level: str, order: Payload) -> None:
        await self._publish(f"{topic}/{level}", json.dumps(order))

    async def _publish(self, topic: str, text: str) -> None:
        if self._client is None:
            raise ConnectionError("the broker has gone")
        try:
            await self._client.publish(topic, text, qos=1, retain=True)
        except aiomqtt.MqttError as error:
            raise ConnectionError(str(error)) from error

    async def _receive(self, message: aiomqtt.Message) -> None:
        topic, payload = message.topic.value, message.payload
        if not self._bucket.take():
            await asyncio.sleep(1 / _MESSAGES_PER_SECOND)
        if topic == f"{self._settings.discovery_prefix}/status":
            if payload == b"online" and not message.retain:  # Home Assistant has just started.
                self._retained.clear()
                self._has_news.set()
        elif message.topic.matches(f"{self._settings.discovery_prefix}/device/+/config"):
            await self._remove_if_gone(topic, payload)
        elif self._battery and topic == self._battery.report_topic:
            if not message.retain:
                self._handle(topic, payload, self._battery.take)
                self._has_news.set()
        elif topic.endswith("/report") and topic.removesuffix("/report") in self._links:
            # A retained report may be of any age.
            link = self._links[topic.removesuffix("/report")]
            if not message.retain:
                self._handle(topic, payload, link.take)
        else:
            base, _, field = topic.rpartition("/set/")
            command = partial(self._command, self._devices[base], field, message.retain)
            self._handle(topic if field in commands.FIELDS else f"{base}/set", payload, command)
            self._has_news.set()

    def _command(self, device: Device, field: str, is_retained: bool, payload: bytes) -> None:
        if is_retained:
            raise InputError("It is retained, so it may be meant for another car. Clear it.")
        commands.carry_out(field, payload.decode(errors="replace"), device.outlet, self._controller)

    def _handle(self, topic: str, payload: bytes, apply: Callable[[bytes], None]) -> None:
        """A message that is refused is shown, and changes nothing."""
        faults = self._controller.faults
        try:
            if len(payload) > _LARGEST_MESSAGE_BYTES:
                raise InputError(f"The limit is {_LARGEST_MESSAGE_BYTES:,} bytes. Send less.")
            apply(payload)
        except InputError as error:
            faults.count(
                Incident.REFUSED_MESSAGE, topic, f"A message on {topic} was refused. {error}"
            )
        except sqlite3.Error as error:
            faults.count_failed_write(error)

    async def _remove_if_gone(self, topic: str, payload: bytes) -> None:
        """Take a device of this site out of Home Assistant, if the settings no longer have it."""
        own_mark = f'"availability_topic": {json.dumps(status_topic(self._settings))}'
        is_ours = own_mark.encode() in payload and b'"manufacturer": "kilowait"' in payload
        in_use = [device.discovery_topic for device in self._devices.values()]
        in_use += [self._battery.discovery_topic] if self._battery else []
        if is_ours and topic not in in_use:
            await self._publish(topic, "")


def _tls_context(settings: Mqtt, folder: Path) -> ssl.SSLContext | None:
    if not (settings.tls or settings.certificate):
        return None
    authority = folder / settings.certificate if settings.certificate else None
    try:
        return ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(f"mqtt.certificate cannot be used ({error}). Give a PEM file.") from None
