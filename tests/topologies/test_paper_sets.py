import pytest

import topologies
from dcr_core import Flow

FILES = {
    "nod": "1 3 2 2",
    "arc": "1 1 2 -1 1 1000 1\n2 2 3 -1 2.5 40000 2\n",
    "sup": "3 1 -800\n1 1 800\n",
    "dcr": "1\n2\n3\n12\n0.3\n36000 250\n9000\n",
}


def write(folder, **changes):
    for suffix, text in (FILES | changes).items():
        if text is not None:
            (folder / f"set.v1.{suffix}").write_text(text)
    return folder / "set.v1"


@pytest.mark.parametrize("suffix", ["", ".nod", ".dcr"])
def test_units_are_converted(tmp_path, suffix):
    path = f"{write(tmp_path)}{suffix}"
    graph = topologies.load(path)
    assert list(graph.edges(data=True)) == [
        (1, 2, {"speed_bps": 1e9, "delay_s": 12e-6, "cost": 1}),
        (2, 3, {"speed_bps": 4e10, "delay_s": 0.3e-6, "cost": 2.5}),
    ]
    assert (graph.nodes[2]["delay_s"], graph.graph["mtu_bits"]) == (2e-6, 9000)
    assert topologies.load_flows(path) == [Flow(1, 3, 8e8, 36000, 250e-6)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sup": None}, r"\.sup: cannot be read"),
        ({"dcr": "1 2 3 12"}, r"\.dcr: ends where the next arc delay should be"),
        ({"arc": FILES["arc"].replace("2.5", "2,5")}, r"\.arc, line 2: cost: expected a number"),
        ({"arc": FILES["arc"].replace("2 3", "2 4")}, r"\.arc, line 2: head: expected at most 3"),
        ({"arc": FILES["arc"] * 2}, r"\.arc, line 3: .* more than \.nod announces"),
        ({"sup": "3 1 800\n1 1 800"}, r"\.sup, line 2: .* opposite rates"),
    ],
)
def test_a_damaged_set_names_file_and_line(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        topologies.load(write(tmp_path, **changes))


@pytest.mark.parametrize(("name", "sizes"), [("abilene", (12, 15, 31)), ("atlanta", (15, 22, 45))])
def test_the_betweenness_rule_gives_the_published_speeds(shared_data, name, sizes):
    path = shared_data / "dcr" / name
    graph = topologies.load(path)
    assert (len(graph), len(graph.edges), len(topologies.load_flows(path))) == sizes
    remade = topologies.with_paper_parameters(graph)
    assert set(remade.edges(data="speed_bps")) == set(graph.edges(data="speed_bps"))
    assert set(remade.edges(data="delay_s")) == set(graph.edges(data="delay_s"))
