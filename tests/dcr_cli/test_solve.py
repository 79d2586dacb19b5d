import json

import pytest

import dcr_core
import topologies
from dcr_cli.main import main
from dcr_cli.path_plot import draw_path

NETWORK = r"""
nodes: [{id: a, label: "$\\bad{$ \e[31m"}, {id: b, label: Bern}, c, island]
defaults: {speed: 10Mbit, delay: 1ms}
links: [{from: a, to: b, cost: 5}, [a, b], [b, c]]
"""


@pytest.fixture
def solve(tmp_path, capsys):
    (tmp_path / "net.yaml").write_text(NETWORK)

    def solve(*options):
        flow = ["--src", "a", "--dst", "c", "--rate", "1Mbit", "--burst", "3000B"]
        status = main(
            ["solve", str(tmp_path / "net.yaml"), *flow, "--deadline", "20.4ms", *options]
        )
        return status, *capsys.readouterr()

    return solve


def test_the_table_shows_rates_and_which_parallel_link(solve):
    status, out, err = solve()
    # 16 ms of the deadline are left for two frames of burst and one per hop: 48,000 bits.
    assert status == 0
    assert out.count("3 Mbit/s") == 2
    assert "Bern (b), link 1" in out
    assert "proved optimal" in out
    assert "\x1b" not in out
    assert "note: The network is in 2 parts" in err


@pytest.mark.parametrize("method", ["exact", "lagrangian", "era"])
def test_json(solve, method):
    status, out, err = solve("--json", "--method", method, "--time-limit", "10s")
    answer = json.loads(out)
    assert (status, err, answer["path"]) == (0, "", ["a", "b", "c"])
    assert answer["rates_bps"] == pytest.approx([3e6, 3e6], rel=1e-4)
    assert [hop["key"] for hop in answer["hops"]] == [1, 0]
    assert answer["delay_s"] <= 0.0204


def test_a_refusal_offers_a_deadline_that_is_then_accepted(solve):
    status, out, _ = solve("--deadline", "5ms", "--dst", "bern")
    assert status == 1
    assert "to Bern (b)" in out
    offered = out.rstrip(".\n").rpartition("fits is ")[2]
    assert solve("--deadline", offered, "--dst", "bern")[0] == 0


def test_a_refusal_in_json(solve):
    status, out, _ = solve("--dst", "island", "--json")
    answer = json.loads(out)
    assert (status, answer["reason"], answer["cost"], answer["hops"]) == (1, "no_path", None, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--dst", "Berm"], "--dst: no node 'Berm' in net; did you mean 'Bern'?"),
        (["--deadline", "50"], "--deadline: '50' is not a clear time"),
        (["--dst", "a"], "must differ"),
    ],
)
def test_bad_usage_exits_2(solve, options, message):
    status, out, err = solve(*options)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(("deadline", "words"), [("1s", "to Bern at 1 Mbit/s"), ("1ms", "Refused")])
def test_the_picture_keeps_labels_as_text(solve, tmp_path, deadline, words):
    solve("--deadline", deadline, "--plot", str(tmp_path / "path.svg"))
    picture = (tmp_path / "path.svg").read_text()
    assert words in picture
    assert r"$\bad{$" in picture


def test_labels_in_the_picture_do_not_cover_each_other():
    graph = topologies.load("sndlib/abilene")
    result = dcr_core.solve(topologies.to_network(graph), dcr_core.Flow(8, 9, 2e6, 36000, 0.05))
    figure = draw_path(graph, result, "")
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(graph)
