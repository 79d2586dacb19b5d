"""Generates the OpenAPI document from the route table and the models that validate requests."""

from functools import cache
from typing import Any

from pydantic import TypeAdapter

from dcr_client.types import Problem
from ryu_apps.api.http import JSON, Route
from ryu_apps.api.routes import ROUTES, VERSION

_ANY_ROUTE = {
    401: ("The token is missing or wrong", Problem),
    403: ("The request came from another origin's web page", Problem),
    422: ("A field or parameter is wrong; `field` names it", Problem),
}
_WITH_BODY = {
    400: ("The body is not JSON", Problem),
    413: ("The body is too large", Problem),
    415: ("The content type is not application/json", Problem),
}
_FLOW_ID = {"name": "id", "in": "path", "required": True, "schema": {"type": "integer"}}


@cache
def document() -> dict[str, Any]:
    kinds = [kind for route in ROUTES for _, kind in _answers(route).values()]
    kinds += [route.body for route in ROUTES]
    models = {kind: TypeAdapter(kind) for kind in kinds if kind and not isinstance(kind, str)}
    references, definitions = TypeAdapter.json_schemas(
        [(kind, "validation", adapter) for kind, adapter in models.items()],
        ref_template="#/components/schemas/{model}",
    )
    schemas = {kind: reference for (kind, _), reference in references.items()}
    paths: dict[str, dict[str, Any]] = {}
    for route in ROUTES:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "ryu-dcr", "version": VERSION},
        "paths": paths,
        "security": [{}, {"token": []}],
        "components": {
            "schemas": definitions["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _answers(route: Route) -> dict[int, tuple[str, Any]]:
    return {**route.answers, **_ANY_ROUTE, **(_WITH_BODY if route.body else {})}


def _operation(route: Route, schemas: dict[Any, Any]) -> dict[str, Any]:
    def content(kind: object) -> dict[str, Any]:
        if isinstance(kind, str):
            return {"content": {kind: {}}}
        return {"content": {JSON: {"schema": schemas[kind]}}} if kind else {}

    queries = route.query.model_json_schema()["properties"].items()
    parameters = [{"name": name, "in": "query", "schema": schema} for name, schema in queries]
    operation: dict[str, Any] = {
        "operationId": route.handler.__name__,
        "summary": route.handler.__doc__,
        "parameters": [_FLOW_ID, *parameters] if "{id}" in route.path else parameters,
        "responses": {
            str(status): {"description": meaning, **content(kind)}
            for status, (meaning, kind) in sorted(_answers(route).items())
        },
    }
    if route.body:
        operation["requestBody"] = {"required": True, **content(route.body)}
    return operation
