from collections import Counter

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import topologies
from mininet_scripts.demo import choose_pairs
from mininet_scripts.link import NO_NETEM
from mininet_scripts.plan import MIN_SPEED_BPS, Cable, Direction, plan_lab


def graph_of(*arcs):
    graph = nx.MultiDiGraph()
    for u, v, speed_bps, delay_s in arcs:
        graph.add_edge(u, v, speed_bps=speed_bps, delay_s=delay_s)
    return graph


def test_each_direction_keeps_its_own_scaled_speed_and_its_delay():
    graph = graph_of(("x", "y", 1e9, 0.001), ("y", "x", 1e8, 0.002))
    graph.nodes["y"].update(delay_s=0.004, label="Why")
    plan = plan_lab(graph, 20e6, delays=True)
    assert plan.cables == [Cable(1, 2, Direction(20e6, 0.001), Direction(2e6, 0.006))]
    assert plan.labels == {1: "x", 2: "Why"}
    assert plan.notes == ["speeds are scaled down: 1 Gbit/s runs at 20 Mbit/s"]


def test_a_slow_network_is_not_sped_up():
    plan = plan_lab(graph_of((0, 1, 5e6, 0), (1, 0, 5e6, 0)), 20e6, delays=False)
    assert (plan.fastest_bps, plan.notes) == (5e6, [])


def test_every_departure_from_the_graph_is_noted():
    plan = plan_lab(
        graph_of((0, 1, 1e10, 0.005), (1, 2, 64e3, 0), (2, 2, 1e12, 0)), 2e7, delays=False
    )
    assert [cable.backward for cable in plan.cables] == [Direction(20e6), Direction(MIN_SPEED_BPS)]
    assert NO_NETEM in plan.notes
    assert "1 arcs are raised" in plan.notes[1]
    assert "2 one-way arcs" in plan.notes[-1]


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5), st.floats(1e3, 1e11)), min_size=1))
def test_each_undirected_link_becomes_one_cable_within_the_speed_limits(links):
    graph = nx.MultiGraph()
    graph.add_weighted_edges_from(links, "speed_bps")
    plan = plan_lab(graph, 20e6, delays=True)
    wanted = Counter(frozenset((plan.numbers[u], plan.numbers[v])) for u, v, _ in links if u != v)
    assert Counter(frozenset((cable.a, cable.b)) for cable in plan.cables) == wanted
    for cable in plan.cables:
        assert cable.forward == cable.backward
        assert MIN_SPEED_BPS <= cable.forward.speed_bps <= 20e6 * (1 + 1e-12)


@pytest.mark.parametrize(
    ("graph", "top", "complaint"),
    [
        (nx.Graph(), 20e6, "1 to 1000 switches"),
        (nx.empty_graph(1001), 20e6, "1 to 1000 switches"),
        (nx.path_graph(2), 20e6, "from 0 to 1 needs a positive speed_bps"),
        (nx.empty_graph(1), 10, "top speed"),
    ],
)
def test_what_cannot_be_a_lab_is_refused(graph, top, complaint):
    with pytest.raises(ValueError, match=complaint):
        plan_lab(graph, top, delays=True)


@pytest.mark.parametrize(("name", "distinct_ends"), [("sndlib/abilene", 9), ("line:2", 2)])
def test_the_demo_spreads_its_flows_over_the_network(name, distinct_ends):
    pairs = choose_pairs(plan_lab(topologies.load(name), 4e6, delays=True).graph(), 5)
    assert len(pairs) == 5
    assert all(src != dst and delay_s > 0 for src, dst, delay_s in pairs)
    assert len({end for pair in pairs for end in pair[:2]}) == distinct_ends
