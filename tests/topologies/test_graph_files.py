import re

import networkx as nx
import pytest

import topologies

GML = """\
Creator "graph [ editor ]"
graph [
  node [ id 0 label "Zürich" Longitude 0.0 Latitude 0.0 ]
  node [ id 1 label "Zürich" Longitude 90.0 Latitude 0.0 ]
  node [ id 2 label "A &amp; B" ]
  edge [ source 0 target 1 LinkSpeedRaw 155000000.0 ]
  edge [ source 1 target 0 LinkSpeed "2.5" LinkSpeedUnits "G" ]
  edge [ source 1 target 2 bandwidth "10 Mbps" delay 5 ]
  edge [ source 2 target 2 ]
]
"""
GRAPHML = """\
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="s" for="edge" attr.name="speed_bps" attr.type="double"><default>5</default></key>
  <graph edgedefault="directed">
    <node id="a"/><node id="b"/>
    <edge id="e0" source="a" target="b"/>
    <edge id="e1" source="a" target="b"><data key="s">7</data></edge>
  </graph>
</graphml>
"""


def load(tmp_path, text, name="net.txt", encoding="utf-8"):
    (tmp_path / name).write_text(text, encoding=encoding)
    return topologies.load(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_gml_with_repeated_labels_and_undeclared_parallel_links(tmp_path, encoding):
    graph = load(tmp_path, GML, encoding=encoding)
    assert dict(graph.nodes(data="label")) == {0: "Zürich", 1: "Zürich", 2: "A & B"}
    assert [link["speed_bps"] for link in graph[1][0].values()] == [155e6, 2.5e9]
    assert graph.edges[0, 1, 0]["delay_s"] == pytest.approx(10_007.5 * 5e-6, rel=1e-4)
    assert graph.edges[2, 1, 0]["speed_bps"] == 1e7
    notes = " ".join(graph.graph["notes"])
    assert "'delay' was ignored" in notes
    assert "to itself were left out: 1" in notes


def test_directed_graphml_with_defaults(tmp_path):
    graph = load(tmp_path, GRAPHML)
    assert list(graph.edges(data="speed_bps")) == [("a", "b", 5), ("a", "b", 7)]


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml])
def test_what_networkx_writes_comes_back(tmp_path, write):
    values = {"speed_bps": 1e9, "capacity_bps": 5e8, "delay_s": 1e-5, "cost": 0}
    write(nx.Graph([("x", "y", values)]), tmp_path / "net")
    graph = topologies.load(tmp_path / "net")
    assert graph[topologies.find_node(graph, "y")][topologies.find_node(graph, "x")][0] == values


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (GML, "target 2 ]", "target 2 ?]", "line 9: not valid GML"),
        (GML, "source 0", "source 9", "undefined source 9"),
        (GML, "155000000.0", "-1", "link 0-1: LinkSpeedRaw must be a number, zero or more"),
        (GML, "155000000.0", "0", "link 0-1: the speed must be above zero"),
        (GML, "Latitude 0.0", "Latitude 151.2", "node 0: .* is not on Earth"),
        (GML, "edge [", "edge [ ] " * 60_000 + "edge [", "over the limit of"),
        (GRAPHML, "</graphml>", "", "not valid GraphML: .* line 9"),
        (GRAPHML, 'target="b"/', 'target="c"/', "ends at 'c', which is not a node"),
        (GRAPHML, 'id="e1"', 'id="e0"', "have the same id"),
        (GRAPHML, "<graphml", '<!DOCTYPE g [<!ENTITY a "b">]><graphml', "entity declarations"),
        (GRAPHML, GRAPHML, "<html></html>", "not valid GraphML"),
    ],
    ids=range(11),
)
def test_bad_files_name_the_cause(tmp_path, text, old, new, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, text.replace(old, new))


def test_the_two_forms_of_every_zoo_network_give_the_same_whole_graph(shared_data):
    files = sorted((shared_data / "zoo" / "gml").glob("*.gml"))
    assert len(files) == 276
    for file in files:
        graph = topologies.load(file)
        twin = topologies.load(shared_data / "zoo" / "graphml" / f"{file.stem}.graphml")
        assert list(graph.nodes(data=True)) == list(twin.nodes(data=True)), file
        assert list(graph.edges(keys=True, data=True)) == list(twin.edges(keys=True, data=True))
        links = re.findall(r"source (\d+)\s+target (\d+)", file.read_text())
        assert len(topologies.to_network(graph).arcs) == 2 * sum(a != b for a, b in links), file
