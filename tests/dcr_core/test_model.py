"""The boundary where graphs and numbers are checked, and the delay formula."""

import math

import networkx as nx
import numpy as np
import pytest

from dcr_core import Flow, Network, delay_bound, solve
from tests.dcr_core.instances import flow_of, two_hops

NOT_QUANTITIES = [math.nan, math.inf, -1, "5", None, True, 1e31]


def test_the_delay_formula_by_hand():
    graph = nx.DiGraph()
    graph.add_nodes_from([("s", {"delay_s": 0.1}), ("a", {"delay_s": 0.2}), ("t", {"delay_s": 9})])
    graph.add_edge("s", "a", speed_bps=1000, delay_s=0.01)
    graph.add_edge("a", "t", speed_bps=500, delay_s=0.02)
    network, flow = Network.from_networkx(graph, mtu_bits=100), flow_of(1, 50, 300)
    first, second = 100 / 200 + 100 / 1000 + 0.01 + 0.1, 100 / 400 + 100 / 500 + 0.02 + 0.2
    assert delay_bound(network, flow, [0, 1], [200, 400]) == pytest.approx(1.5 + first + second)
    assert delay_bound(network, flow, [0, 1], [49, 400]) == math.inf


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_any_graph_with_any_nodes_gets_the_defaults(kind):
    tail, head = ("rack", 1), frozenset("ab")
    graph = kind([(tail, head, {"speed_bps": np.int64(10**6)})])
    network = Network.from_networkx(graph)
    count = 1 if graph.is_directed() else 2
    assert network.arcs == ((tail, head, 0), (head, tail, 0))[:count]
    assert (list(network.capacity_bps), list(network.cost)) == ([1e6] * count, [1] * count)
    assert list(network.fixed_delay_s) == [0.012] * count
    assert solve(network, Flow(tail, head, 1000, 0, 60)).path == (tail, head)


def test_a_network_with_no_arcs_has_no_path():
    network = Network.from_networkx(nx.empty_graph(["s", "t"]))
    assert solve(network, flow_of(1.0), rate_step_bps=1000).reason == "no_path"


@pytest.mark.parametrize("value", NOT_QUANTITIES)
def test_a_bad_number_is_refused_by_name(value):
    for name in ("rate_bps", "burst_bits", "deadline_s"):
        with pytest.raises(ValueError, match=f"^{name} must"):
            flow_of(**{"deadline_s": 1.0, name: value})
    for name in ("speed_bps", "capacity_bps", "delay_s", "cost"):
        with pytest.raises(ValueError, match=f"^{name} of arc 'a' -> 't' must"):
            two_hops(second={name: value})
    graph = nx.Graph()
    with pytest.raises(ValueError, match=r"^mtu_bits must"):
        Network.from_networkx(graph, mtu_bits=value)
    graph.add_node("s", delay_s=value)
    with pytest.raises(ValueError, match=r"^delay_s of node 's' must"):
        Network.from_networkx(graph)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Flow("s", "s", 1, 1, 1), "src and dst must differ"),
        (lambda: flow_of(0), "deadline_s must be a finite number above 0"),
        (lambda: flow_of(1, rate_bps=0), "rate_bps must be a finite number above 0"),
        (lambda: two_hops({"speed_bps": 0}), "speed_bps of arc 's' -> 'a'"),
        (lambda: two_hops({"capacity_bps": 2e7}), "capacity_bps of arc 's' -> 'a' .* its speed"),
        (lambda: Network.from_networkx(nx.path_graph(2)), "speed_bps of arc 0 -> 1 is missing"),
        (lambda: Network.from_networkx("abilene"), "graph must be a networkx graph"),
        (lambda: two_hops().with_arcs([1, math.nan]), "capacity_bps of arc 'a' -> 't'"),
        (lambda: two_hops().with_arcs([2e7, 1]), "capacity_bps of arc 's' -> 'a' .* its speed"),
        (lambda: two_hops().with_arcs([1]), "capacity_bps must hold one number for each of 2"),
        (lambda: two_hops().with_arcs(cost=[1, -1]), "cost of arc 'a' -> 't'"),
        (lambda: two_hops().with_arcs(cost=["a", 1]), "cost must hold numbers"),
        (lambda: delay_bound(two_hops(), flow_of(1), [0, 2], [1, 1]), "arc_indices holds 2"),
        (lambda: delay_bound(two_hops(), flow_of(1), [0], []), "equally long"),
    ],
)
def test_other_bad_input_is_refused_by_name(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_a_network_cannot_change():
    given = np.array([1e6, 2e6])
    network = two_hops().with_arcs(capacity_bps=given)
    given[0] = 0
    assert list(network.capacity_bps) == [1e6, 2e6]
    with pytest.raises(ValueError, match="read-only"):
        network.capacity_bps[0] = 0
