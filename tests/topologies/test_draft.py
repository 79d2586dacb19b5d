import pytest

from topologies.draft import Draft


def line(count, **settings):
    draft = Draft("line", **settings)
    for node in range(count):
        draft.add_node(node)
    for node in range(count - 1):
        draft.add_link(node, node + 1)
    return draft


def forward(graph, name):
    return [value for tail, head, value in graph.edges(data=name) if tail < head]


def test_busier_links_get_higher_speeds():
    speeds = forward(line(10).finish(), "speed_bps")
    assert [speed / 1e9 for speed in speeds] == [1, 10, 40, 40, 40, 40, 40, 10, 1]


def test_missing_speeds_stay_within_those_given():
    draft = line(10)
    for link, speed in zip(draft.links[3:6], (2e6, 34e6, 155e6), strict=True):
        link.values["speed_bps"] = speed
    graph = draft.finish()
    assert [speed / 1e6 for speed in forward(graph, "speed_bps")] == [
        2, 34, 155, 2, 34, 155, 155, 34, 2,
    ]  # fmt: skip
    assert graph.graph["notes"][0].startswith("6 of 9 links had no speed: each got 2 Mbit/s, 34")


def test_a_junction_without_coordinates_is_no_short_cut():
    draft = line(4, geographic=True)
    for node, longitude in ((0, 0.0), (1, 1.0), (3, 91.0)):
        draft.nodes[node]["pos"] = (longitude, 0.0)
    graph = draft.finish()
    assert sum(forward(graph, "delay_s")[1:]) == pytest.approx(10_007.5 * 5e-6, rel=1e-4)
    assert "pos" not in graph.nodes[2]


def test_the_user_hears_of_a_network_in_parts():
    draft = line(2)
    draft.add_node("island")
    assert "in 2 parts" in draft.finish().graph["notes"][-1]
