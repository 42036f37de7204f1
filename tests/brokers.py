"""A real MQTT broker on loopback."""

import asyncio
import getpass
import socket
import subprocess
import time
from contextlib import suppress

import pytest


class Broker:
    def __init__(self, program, folder):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        lines = [
            f"listener {self.port} 127.0.0.1",
            "allow_anonymous true",
            f"user {getpass.getuser()}",
        ]
        (folder / "broker.conf").write_text("\n".join([*lines, ""]))
        self._command = [program, "-c", folder / "broker.conf"]
        self.settings = {"host": "127.0.0.1", "port": self.port}

    def start(self):
        self._child = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        while self._child.poll() is None:
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
                return
            time.sleep(0.02)
        pytest.fail("mosquitto did not start")

    def stop(self):
        self._child.kill()
        self._child.wait()


async def until(holds):
    async with asyncio.timeout(30):
        while not (result := holds()):
            await asyncio.sleep(0.02)
    return result
