"""Describe default values, JSON documents and JSON Schemas."""

import math
from collections import defaultdict
from enum import Enum

from released.changes import LOWER_BOUNDS, UPPER_BOUNDS

# The keys of these objects are names of things that all have the same fields.
BY_NAME = ("policies", "runs")


def plain(value):
    """A default value as JSON, whichever class holds it."""
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, int | float):
        return value
    return str(value)


def names(members):
    """Members that only have to be there."""
    return {str(member): {} for member in members}


def document_keys(title, document):
    """The keys of every object in a JSON document."""
    found = defaultdict(dict)

    def visit(path, value):
        if isinstance(value, list):
            for item in value:
                visit(f"{path}[]", item)
        elif isinstance(value, dict):
            found[path] |= names(value)
            for key, item in value.items():
                visit(f"{path}.*" if path.endswith(BY_NAME) else f"{path}.{key}", item)

    visit(f"{title} $", document)
    return dict(found)


def input_fields(title, schema, root):
    """What each field of an input accepts. `root` is the document that `$ref` points into."""
    found = {title: {"$": accepted(schema, root)}}
    for path, part in _objects(f"{title} $", schema, root):
        found[path] = {
            key: accepted(field, root) | ({"required": True} if _is_required(key, part) else {})
            for key, field in part["properties"].items()
        }
    return found


def output_fields(title, schema, root):
    """The fields of an output with their types, and the values of those that name a case."""
    found = {}
    for path, part in _objects(f"{title} $", schema, root):
        found[path] = {}
        for key, field in part["properties"].items():
            facts = accepted(field, root)
            found[path][key] = {"gives": facts.get("types")}
            if "choices" in facts:
                found[f"{path}.{key}"] = names(facts["choices"])
    return found


def accepted(schema, root):
    """The default of one field, and the limits on its value."""
    branches, facts = _branches(schema, root), {}
    # The default of a table or list is described by its own fields.
    if "default" in schema and not isinstance(schema["default"], dict | list):
        facts["default"] = schema["default"]
    if all("type" in branch for branch in branches):
        facts["types"] = sorted({branch["type"] for branch in branches})
    given = [branch for branch in branches if branch.get("type") != "null"]
    if all("enum" in branch or "const" in branch for branch in given):
        facts["choices"] = [x for branch in given for x in branch.get("enum") or [branch["const"]]]
    for branch in given:
        limits = (*LOWER_BOUNDS, *UPPER_BOUNDS, "pattern")
        facts |= {limit: branch[limit] for limit in limits if limit in branch}
    if any(branch.get("additionalProperties") is False for branch in given):
        facts["refuses_unknown_keys"] = True
    return facts


def _is_required(key, schema):
    return key in schema.get("required", [])


def _branches(schema, root):
    """The alternatives that `schema` allows, with references followed."""
    if "$ref" in schema:
        target = root
        for key in schema["$ref"].split("/")[1:]:
            target = target[key]
        return _branches(target, root)
    if alternatives := schema.get("anyOf") or schema.get("oneOf"):
        return [branch for each in alternatives for branch in _branches(each, root)]
    return [schema]


def _objects(path, schema, root, parents=()):
    """Each object with named fields in `schema`, by path, since class names are not public."""
    for branch in _branches(schema, root):
        if branch in parents:  # a schema that contains itself
            continue
        inside = (*parents, branch)
        if "items" in branch:
            yield from _objects(f"{path}[]", branch["items"], root, inside)
        entries = branch.get("patternProperties", {}).values()
        for entry in (*entries, branch.get("additionalProperties")):
            if isinstance(entry, dict):
                yield from _objects(f"{path}.*", entry, root, inside)
        if fields := branch.get("properties"):
            kind = fields.get("kind", {}).get("const")
            here = f"{path}({kind})" if kind else path
            yield here, branch
            for key, field in fields.items():
                yield from _objects(f"{here}.{key}", field, root, inside)
