"""GML and GraphML, as the Internet Topology Zoo, networkx and graph editors write them.

networkx parses both. Links are put in one order afterwards, so the two forms of a network give
the same graph, parallel links included.
"""

import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import networkx as nx

from dcr_core.units import parse_rate, parse_time
from topologies.draft import Draft, check_size, node_id

GML_START = re.compile(r'^[^#"\n]*?\bgraph\s*(#.*\s*)*\[', re.MULTILINE)
_LINK_NUMBERS = ("speed_bps", "capacity_bps", "delay_s", "cost", "length_km")
# Names that other tools use, each with a unit of its own choosing: read only where one is written.
_WITH_UNITS: dict[str, tuple[str, Callable[[object], float]]] = {
    "speed": ("speed_bps", parse_rate),
    "bandwidth": ("speed_bps", parse_rate),
    "bw": ("speed_bps", parse_rate),
    "capacity": ("speed_bps", parse_rate),
    "delay": ("delay_s", parse_time),
    "latency": ("delay_s", parse_time),
}
# networkx reports a malformed file through whichever of these its parser runs into.
_PARSE_ERRORS = (nx.NetworkXError, ValueError, LookupError, TypeError, AttributeError)


def read_gml(text: str, source: str) -> Draft:
    check_size(source, *(len(re.findall(rf"\b{tag}\s*\[", text)) for tag in ("node", "edge")))
    # The Zoo has parallel links without saying so, and networkx takes only ASCII.
    text = GML_START.sub(lambda start: f"{start[0]} multigraph 1 ", text, count=1)
    try:
        graph = nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label="id")
    except (*_PARSE_ERRORS, RecursionError) as error:
        place = re.fullmatch(r"(.*) at \((\d+), \d+\)", str(error))
        problem, where = (place[1], f"{source}, line {place[2]}") if place else (error, source)
        raise ValueError(f"{where}: not valid GML: {str(problem)[:200]}") from None
    return _draft(graph, source)


def read_graphml(text: str, source: str) -> Draft:
    check_size(source, text.count("<node "), text.count("<edge "))
    if "<!ENTITY" in text:
        raise ValueError(f"{source}: XML entity declarations are not supported")
    try:
        root = ElementTree.fromstring(text.lstrip())
        with warnings.catch_warnings(action="ignore"):
            graph = nx.parse_graphml(text.lstrip(), force_multigraph=True)
    except (*_PARSE_ERRORS, ElementTree.ParseError, RecursionError) as error:
        raise ValueError(f"{source}: not valid GraphML: {error}") from None
    # networkx would silently invent the first kind and merge the others.
    declared = [node.get("id") for node in root.iterfind(".//{*}node")]
    if unknown := set(graph) - set(declared):
        raise ValueError(f"{source}: an edge ends at {min(unknown)!r}, which is not a node")
    if len(declared) != len(graph) or len(root.findall(".//{*}edge")) != len(graph.edges):
        raise ValueError(f"{source}: two nodes, or two edges, have the same id")
    return _draft(graph, source)


def _draft(graph: nx.MultiGraph, source: str) -> Draft:
    draft = Draft(Path(source).stem, geographic=True)
    for node, data in graph.nodes(data=True):
        data = graph.graph.get("node_default", {}) | data
        where = f"{source}: node {node}"
        label = str(data.get("label", data.get("name", node))).strip()
        delay_s = _number(data, "delay_s", where) or 0.0
        draft.add_node(node_id(node), label, _position(data, where), delay_s)
    if len(draft.nodes) != len(graph):
        raise ValueError(f"{source}: two nodes have the same id")
    unread: set[str] = set()
    for tail, head, data in graph.edges(data=True):
        data = graph.graph.get("edge_default", {}) | data
        values = _link_values(data, f"{source}: link {tail}-{head}", unread)
        draft.add_link(node_id(tail), node_id(head), graph.is_directed(), **values)
    rank = {node: index for index, node in enumerate(draft.nodes)}
    draft.links.sort(key=lambda link: (rank[link.tail], rank[link.head], *link.values.items()))
    draft.notes += [
        f"The link attribute {name!r} was ignored where it has no clear unit: write one, or call"
        f" it {_WITH_UNITS[name][0]}."
        for name in sorted(unread)
    ]
    return draft


def _position(data: dict[str, Any], where: str) -> tuple[float, float] | None:
    data = {str(name).capitalize(): value for name, value in data.items()}
    longitude = _number(data, "Longitude", where, minimum=-math.inf)
    latitude = _number(data, "Latitude", where, minimum=-math.inf)
    if longitude is None or latitude is None:
        return None
    if abs(latitude) > 90 or abs(longitude) > 360:
        raise ValueError(f"{where}: longitude {longitude}, latitude {latitude} is not on Earth")
    return longitude, latitude


def _link_values(data: dict[str, Any], where: str, unread: set[str]) -> dict[str, float]:
    values = {name: _number(data, name, where) for name in _LINK_NUMBERS}
    if values["speed_bps"] is None:
        values["speed_bps"] = _zoo_speed(data, where)
    for name, (target, parse) in _WITH_UNITS.items():
        if name in data and values[target] is None:
            try:
                values[target] = parse(data[name])
            except ValueError:
                unread.add(name)
    speed_bps = values["speed_bps"]
    if speed_bps is not None and (speed_bps == 0 or speed_bps < (values["capacity_bps"] or 0)):
        raise ValueError(f"{where}: the speed must be above zero, and at least the capacity")
    return {name: value for name, value in values.items() if value is not None}


def _zoo_speed(data: dict[str, Any], where: str) -> float | None:
    if "LinkSpeedRaw" in data:
        return _number(data, "LinkSpeedRaw", where)
    try:
        return parse_rate(f"{data['LinkSpeed']}{data['LinkSpeedUnits']}bit")
    except (KeyError, ValueError):
        return None


def _number(data: dict[str, Any], name: str, where: str, minimum: float = 0.0) -> float | None:
    if data.get(name, "") == "":
        return None
    try:
        number = float(data[name])
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or number < minimum:
        kind = "a number, zero or more" if minimum == 0 else "a number"
        raise ValueError(f"{where}: {name} must be {kind}, not {data[name]!r}")
    return number
