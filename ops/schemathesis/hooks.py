"""Points generated calls at things that exist, and away from what the rest of the run needs."""

import os
import re
import zlib

import schemathesis

ROPE = os.environ["ROPE"]
NO_ID = "0" * 26
# A field of such a name could send the server to another host or directory.
PLACE = re.compile(r"(^|_)(path|url|uri|dir|directory|host|address|issuer)s?$")
DISABLED = {
    "POST /api/v1/cluster/disks",
    "GET /api/v1/collections",
    "POST /api/v1/webhooks",
    "PUT /api/v1/cluster/sso",
    "GET /api/v1/oembed",
}

schemathesis.serializer.alias("application/offset+octet-stream", "application/octet-stream")


def input_names(part, description, seen):
    """The names of all parameters and body fields in a part of the description, except counts."""
    if isinstance(part, list):
        for item in part:
            yield from input_names(item, description, seen)
    elif isinstance(part, dict):
        if "in" in part and "name" in part:
            yield part["name"]
        fields = part.get("properties", {}).items()
        yield from (name for name, field in fields if "integer" not in field.get("type", ""))
        name = part.get("$ref", "").rpartition("/")[2]
        if name and name not in seen:
            seen.add(name)
            yield from input_names(description["components"]["schemas"][name], description, seen)
        yield from input_names(list(part.values()), description, seen)


@schemathesis.hook
def before_load_schema(_context, description):
    for path, item in description["paths"].items():
        for method, operation in item.items():
            label = f"{method.upper()} {path}"
            inputs = [operation.get("parameters"), operation.get("requestBody")]
            places = [name for name in input_names(inputs, description, set()) if PLACE.search(name)]
            if places and label not in DISABLED:
                raise SystemExit(f"{label} takes {places}; disable it here and in config.toml")


@schemathesis.hook
def before_call(_context, case, _options):
    path, method, parameters = case.operation.path, case.method.upper(), case.path_parameters or {}
    # Three calls in four, the same ones in every run.
    aim = zlib.crc32(repr((parameters, case.query, case.body)).encode()) % 4 != 0

    if path.startswith(("/api/v1/ropes/", "/play/")) and aim:
        parameters["id"] = ROPE
    if isinstance(case.body, dict) and aim:
        for holder in (case.body, case.body.get("with")):
            if isinstance(holder, dict) and isinstance(holder.get("rope"), str):
                holder["rope"] = ROPE
    if path.startswith("/api/v1/users/") and method != "DELETE" and aim:
        parameters["name"] = "guest"

    spared = (
        (path == "/api/v1/ropes/{id}" and method == "DELETE" and parameters.get("id") == ROPE)
        or (path == "/api/v1/ropes/{id}/trash" and parameters.get("id") == ROPE)
        or (path.startswith("/api/v1/users/") and str(parameters.get("name")).lower() == "admin")
        or (path == "/api/v1/tokens/{id}" and parameters.get("id") == os.environ["TOKEN_ID"])
        or (path.startswith(("/api/v1/cluster/disks/", "/api/v1/cluster/nodes/")) and not path.endswith("/scrub"))
    )
    if spared and method != "GET":
        parameters.update(dict.fromkeys(parameters, NO_ID))
