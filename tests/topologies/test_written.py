import json

import pytest
import yaml

import topologies

CAMPUS = """\
name: campus
mtu: 9000B
defaults: {speed: 1Gbit}
nodes:
  - {id: zrh, label: Zürich, delay: 10us, longitude: 8.54, latitude: 47.37}
  - {id: gva, longitude: 6.14, latitude: 46.2}
  - bern
links:
  - {from: zrh, to: gva, speed: 10Gbit, cost: 1.5}
  - {from: zrh, to: bern, delay: 0.6ms, capacity: 500Mbit, one_way: true}
  - {from: bern, to: gva, length: 130km}
  - [gva, zrh]
"""


@pytest.fixture
def load(tmp_path):
    def load(text, name="net.yaml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return topologies.load(tmp_path / name)

    return load


def test_every_setting_arrives(load):
    graph = load(CAMPUS)
    assert (graph.name, topologies.to_network(graph).mtu_bits) == ("campus", 72000)
    assert graph.nodes["zrh"] == {"label": "Zürich", "delay_s": 1e-5, "pos": (8.54, 47.37)}
    assert graph.edges["zrh", "bern", 0] == {"speed_bps": 1e9, "capacity_bps": 5e8, "delay_s": 6e-4}
    assert not graph.has_edge("bern", "zrh")
    assert graph.edges["gva", "bern", 0]["delay_s"] == pytest.approx(650e-6)
    by_distance = pytest.approx(224 * 5e-6, rel=0.01)
    assert graph["gva"]["zrh"] == graph["zrh"]["gva"]
    assert graph["zrh"]["gva"] == {
        0: {"speed_bps": 1e10, "cost": 1.5, "delay_s": by_distance},
        1: {"speed_bps": 1e9, "delay_s": by_distance},
    }
    assert graph.graph["notes"] == [
        "3 of 4 links had no delay: each got 5 us per km of its length, as in fibre."
    ]


@pytest.mark.parametrize("name", ["net.json", "net.txt"])
def test_json_gives_the_same_graph(load, name):
    as_json = load(json.dumps(yaml.safe_load(CAMPUS), indent="\t"), name)
    assert as_json.adj == load(CAMPUS).adj


def test_links_alone_are_enough_and_names_stay_as_typed(load):
    graph = load("links: [[NO, 010], [010, 7]]")
    assert list(graph) == ["NO", "010", 7]
    assert len(graph.graph["notes"]) == 2


def test_a_links_own_length_wins_over_the_default_delay(load):
    graph = load("defaults: {delay: 1s}\nlinks: [{from: a, to: b, length: 200m}, [b, c]]")
    assert graph.edges["a", "b", 0]["delay_s"] == pytest.approx(1e-6)
    assert graph.edges["b", "c", 0]["delay_s"] == 1


@pytest.mark.parametrize("link", ["- [a, b]\n", "- {from: a, to: b}\n", "- - a\n  - b\n"])
def test_too_many_links_are_refused_before_parsing(load, link):
    with pytest.raises(ValueError, match="over the limit"):
        load("}links:\n" + link * 200_001)


def test_a_link_may_name_its_ends_by_label(load):
    nodes = "nodes: [{id: 1, label: Bern}, {id: 2, label: Biel}, {id: 3, label: Biel}]\n"
    assert load(nodes + "links: [[Bern, 2]]").has_edge(1, 2)
    with pytest.raises(ValueError, match="2 nodes are called 'Biel'; use an id"):
        load(nodes + "links: [[Bern, Biel]]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\nb,c\n", "not GML, GraphML, or YAML or JSON of the form"),
        ('// exported\n{\n  "links": []\n}', "line 1: a comment starts with #"),
    ],
)
def test_other_formats_are_told_apart_from_mistakes(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text, "net.txt")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("to: bern", "to: berne", "line 10: to: 'berne' is not an id .* did you mean 'bern'"),
        ("speed: 10Gbit", "sped: 10Gbit", "line 9: unknown key 'sped'; did you mean 'speed'"),
        ("10Gbit", "10G", "line 9: speed: '10G' is not a clear rate"),
        ("10Gbit", "0Gbit", "line 9: speed: must be above zero"),
        ("500Mbit", "2Gbit", "line 10: capacity: cannot be more than"),
        ("130km", "130", "line 11: length: '130' is not a clear length"),
        ("[gva, zrh]", "[gva, gva]", "line 12: .* to itself"),
        ("[gva, zrh]", "gva-zrh", "line 12: links: write a link as"),
        ("- bern", "- gva", "line 7: .* listed twice"),
        (", latitude: 46.2", "", "line 6: .* both longitude and latitude"),
    ],
)
def test_mistakes_are_named_with_their_line(load, old, new, message):
    with pytest.raises(ValueError, match=message):
        load(CAMPUS.replace(old, new))
