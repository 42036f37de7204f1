"""A server on loopback that plays a price provider."""

import json
import threading
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit
from zoneinfo import ZoneInfo

COPENHAGEN = ZoneInfo("Europe/Copenhagen")


class Answer(NamedTuple):
    content: object = b""
    status: int = 200
    headers: tuple = ()
    delay_s: float = 0


@contextmanager
def playing(*answers):
    """Each is an `Answer`, its content, or a function of the request. The last one is repeated."""
    requests, queue = [], list(answers)

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            url = urlsplit(self.path)
            request = SimpleNamespace(
                path=url.path,
                params=dict(parse_qsl(url.query)),
                headers=self.headers,
                body=self.rfile.read(int(self.headers.get("content-length", 0))).decode(),
            )
            requests.append(request)
            answer = queue.pop(0) if len(queue) > 1 else queue[0]
            answer = answer(request) if callable(answer) else answer
            answer = answer if isinstance(answer, Answer) else Answer(answer)
            time.sleep(answer.delay_s)
            content = answer.content
            content = content if isinstance(content, bytes) else json.dumps(content).encode()
            with suppress(OSError):
                self.send_response(answer.status)
                for name, value in (*answer.headers, ("Content-Length", len(content))):
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(content)

        do_GET = do_POST = answer  # noqa: N815

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}", requests=requests)
        finally:
            server.shutdown()


def danish_price(moment):
    """Simulated, in DKK per MWh. It is lowest from 02:00 to 04:00."""
    hour = moment.astimezone(COPENHAGEN).hour
    return {1: 400, 2: 100, 3: 150, 4: 500}.get(hour, 2000 if 17 <= hour < 22 else 900)


def energinet(now=time.time):
    """Answers for any time, but has tomorrow only from 13:00 on."""

    def answer(request):
        start, end = (
            datetime.fromisoformat(request.params[side]).replace(tzinfo=COPENHAGEN)
            for side in ("start", "end")
        )
        last_day = (datetime.fromtimestamp(now(), COPENHAGEN) + timedelta(hours=11)).date()
        moments = (
            datetime.fromtimestamp(time_s, UTC)
            for time_s in range(int(start.timestamp()) // 900 * 900, int(end.timestamp()), 900)
        )
        records = [
            {
                "TimeUTC": f"{moment:%Y-%m-%dT%H:%M:%S}",
                "TimeDK": f"{moment.astimezone(COPENHAGEN):%Y-%m-%dT%H:%M:%S}",
                "PriceArea": json.loads(request.params["filter"])["PriceArea"][0],
                "DayAheadPriceEUR": round(danish_price(moment) / 7.46, 2),
                "DayAheadPriceDKK": danish_price(moment),
            }
            for moment in moments
            if moment.astimezone(COPENHAGEN).date() <= last_day
        ]
        return {"total": len(records), "dataset": "DayAheadPrices", "records": records[::-1]}

    return answer
