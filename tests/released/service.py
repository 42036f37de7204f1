"""Describe the service: its routes, metrics and settings."""

import asyncio
import re

from released.shapes import accepted, document_keys, input_fields, names, output_fields
from sites import EVENING_S, TOKEN, iso, running

from kilowait.live.config import Config

# The routes that /openapi.json leaves out or gives no fields for, with a body that each accepts.
# Add those of a release before writing its snapshot.
UNDESCRIBED_ROUTES = {
    "GET /": None,
    "GET /health": None,
    "GET /login": None,
    "POST /login": {"token": TOKEN},
    "POST /local-time": {"departure": "2025-06-11T07:00"},
    "GET /metrics": None,
    "GET /plotly.js": None,
    "GET /status": None,
}
CAR = {"id": "van", "departure": iso(EVENING_S + 3600), "energy_kwh": 10, "max_kw": 7}


def settings(folder):
    """Every key of kilowait.toml, with its default and limits."""
    schema = Config.model_json_schema()
    return input_fields("kilowait.toml", schema, schema)


def routes(folder):
    """Every route, with the fields that it takes and gives, and the names of the metrics."""
    return asyncio.run(_routes(folder))


async def _routes(folder):
    versions = {"old": "1.6", "new": "2.0.1"}
    async with running(folder, chargers=versions) as site:
        found = _described_routes(await site.ask("GET", "/openapi.json"))
        await site.ask("POST", "/v1/sessions", CAR)
        for route, body in UNDESCRIBED_ROUTES.items():
            answer = await site.client.request(*route.split(), json=body)
            media_type = answer.headers.get("content-type", "").split(";")[0]
            found[f"{route} answer"] = names([answer.status_code, media_type])
            if media_type == "application/json":
                found |= document_keys(f"{route} answer", answer.json())

        refusal = await site.client.post("/v1/sessions", json={})
        found |= document_keys(f"refusal {refusal.status_code}", refusal.json())
        metrics = (await site.client.get("/metrics")).text
        kinds = re.findall(r"^# TYPE (kilowait_\w+) (\w+)", metrics, re.MULTILINE)
        found["metrics"] = {name: {"kind": kind} for name, kind in kinds}
        for name, version in versions.items():
            await site.charger(name, version)  # raises if it cannot connect
        found["WebSocket /ocpp/{name}"] = names(versions.values())
    return found


def _described_routes(api):
    found = {}
    for path, operations in api["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            found[route] = _route_parameters(operation, api)
            if body := operation.get("requestBody"):
                found |= input_fields(f"{route} request", _json_schema(body), api)
            for status, response in operation["responses"].items():
                if status.startswith("2"):
                    found |= output_fields(f"{route} {status}", _json_schema(response), api)
    return found


def _route_parameters(operation, api):
    found = {}
    for parameter in operation.get("parameters", []):
        facts = found[parameter["name"]] = accepted(parameter["schema"], api)
        if parameter.get("required"):
            facts["required"] = True
    if operation.get("requestBody", {}).get("required"):
        found["body"] = {"required": True}
    return found


def _json_schema(message):
    return message.get("content", {}).get("application/json", {}).get("schema", {})
