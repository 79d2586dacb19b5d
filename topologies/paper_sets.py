"""The paper's instances: four files of numbers that share a stem.

    .nod  flows, nodes, arcs, arcs with a shared capacity
    .arc  per arc: number, tail, head, flow (-1 for all), cost, capacity, capacity number
    .sup  per flow two rows of node, flow, rate: positive at the source, negative at the destination
    .dcr  a delay per node, a delay per arc, burst and deadline per flow, then the MTU

Units are bits, Mbit/s and microseconds. Nodes count from 1 and arcs are one-way.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING

import networkx as nx

import dcr_core
from topologies.documents import StrPath, Value, read_text
from topologies.draft import Draft, check_size

if TYPE_CHECKING:
    from dcr_core import Flow

SUFFIXES = (".nod", ".arc", ".sup", ".dcr")


class _Numbers:
    """One file's numbers, taken in order, each knowing its line."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._words = (
            (number, word[0])
            for number, line in enumerate(read_text(path).split("\n"), start=1)
            for word in re.finditer(r"\S+", line)
        )

    def take(self, what: str) -> Value:
        for line, word in self._words:
            return Value(str(self._path), line, word, what)
        raise ValueError(f"{self._path}: ends where the next {what} should be")

    def positive(self, what: str) -> float:
        value = self.take(what)
        if value.number(minimum=0) == 0:
            raise value.error("must be above zero")
        return value.number()

    def end(self) -> None:
        for line, word in self._words:
            raise ValueError(f"{self._path}, line {line}: {word!r} is more than .nod announces")


def read(path: StrPath) -> nx.MultiDiGraph:
    """A set, named by any of its files or by their stem; its flows are `graph.graph["flows"]`."""
    path = Path(path)
    stem = path.with_suffix("") if path.suffix.lower() in SUFFIXES else path
    spell = str.upper if path.suffix.isupper() else str.lower
    nod, arc, sup, dcr = (_Numbers(Path(f"{stem}{spell(suffix)}")) for suffix in SUFFIXES)
    flow_count, node_count, arc_count = (
        nod.take(f"number of {what}").integer(minimum=0) for what in ("flows", "nodes", "arcs")
    )
    check_size(str(path), node_count, arc_count)
    draft = Draft(stem.name)
    for node in range(1, node_count + 1):
        draft.add_node(node, delay_s=dcr.take("node delay").number(minimum=0) / 1e6)
    for _ in range(arc_count):
        _read_arc(draft, arc, dcr)
    flows = [_read_flow(number, node_count, sup, dcr) for number in range(1, flow_count + 1)]
    draft.mtu_bits = dcr.positive("MTU")
    for file in (arc, sup, dcr):
        file.end()
    graph = draft.finish()
    graph.graph["flows"] = flows
    return graph


def load_flows(path: StrPath) -> list[Flow]:
    """The flows of one of the paper's sets, in file order."""
    return list(read(path).graph["flows"])


def _read_arc(draft: Draft, arc: _Numbers, dcr: _Numbers) -> None:
    arc.take("arc number").integer()
    tail, head = (arc.take(end).integer(1, len(draft.nodes)) for end in ("tail", "head"))
    if (flow := arc.take("flow")).integer() != -1:
        raise flow.error("must be -1: an arc that serves one flow only is not supported")
    cost = arc.take("cost").number(minimum=0)
    speed_bps = arc.positive("capacity") * 1e6
    arc.take("capacity number").integer()
    delay_s = dcr.take("arc delay").number(minimum=0) / 1e6
    draft.add_link(tail, head, one_way=True, speed_bps=speed_bps, delay_s=delay_s, cost=cost)


def _read_flow(number: int, node_count: int, sup: _Numbers, dcr: _Numbers) -> Flow:
    rows = []
    for _ in range(2):
        node = sup.take("node").integer(1, node_count)
        if (flow := sup.take("flow")).integer() != number:
            raise flow.error(f"expected a row of flow {number}; each flow has two, in order")
        rows.append((sup.take("rate").number(), node))
    (demand, dst), (supply, src) = sorted(rows)
    if supply <= 0 or supply != -demand or src == dst:
        raise flow.error("needs two different nodes, with opposite rates")
    burst_bits = dcr.take("burst").number(minimum=0)
    return dcr_core.Flow(src, dst, supply * 1e6, burst_bits, dcr.positive("deadline") / 1e6)
