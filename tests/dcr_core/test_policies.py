import networkx as nx
import pytest
from scipy import stats

import topologies
from dcr_core import Flow, Network
from dcr_core.ledger import Ledger
from dcr_core.policies import get_policy, total_rate
from dcr_core.simulator import Strategy, simulate

SEEDS = range(10)


def ledger(arcs, policy):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(arcs, weight="speed_bps")
    return Ledger(Network.from_networkx(graph), policy)


@pytest.mark.parametrize(("policy", "path"), [("total-rate", "st"), ("load-aware", "smt")])
def test_only_load_aware_goes_around_a_busy_arc(policy, path):
    book = ledger([("s", "t", 1e8), ("s", "m", 1e8), ("m", "t", 1e8)], policy)
    flow = Flow("s", "t", 1e6, 0, 1)
    assert book.quote(flow).path == ("s", "t")
    book.book("other", [0], [8e7])
    assert book.quote(flow).path == tuple(path)


def test_load_aware_takes_a_like_share_of_each_hop():
    book = ledger([("s", "m", 1e8), ("m", "t", 1e9)], "load-aware")
    narrow, wide = book.quote(Flow("s", "t", 1e3, 0, 0.005)).rates_bps
    assert wide / narrow == pytest.approx(10, rel=1e-3)


def test_load_aware_blocks_fewer_flows():
    """Both policies face the same traffic, so runs are compared in pairs and its noise cancels.

    Deadlines are ones that a shortest path can meet: tighter ones leave prices little to choose.
    """
    graph = topologies.with_paper_parameters(topologies.load("sndlib/germany50"))
    network = topologies.to_network(graph)
    flows = topologies.workload(graph, 500, rate_bps=1e8, feasible_for="shortest")
    paper, aware = (
        [simulate(network, flows, strategy, load=200, arrivals=2500, seed=s).blocked for s in SEEDS]
        for strategy in (Strategy("exact", "total-rate"), Strategy("exact", "load-aware"))
    )
    assert stats.ttest_rel(aware, paper, alternative="less").pvalue < 0.001


def test_a_users_policy_sets_the_prices_and_cannot_change_the_ledger():
    arcs, flow = [("s", "t", 1e8), ("s", "m", 1e8), ("m", "t", 1e8)], Flow("s", "t", 1e6, 0, 1)
    assert ledger(arcs, lambda *_: [9, 1, 1]).quote(flow).path == ("s", "m", "t")
    with pytest.raises(ValueError, match="cost of arc 's' -> 't'"):
        ledger(arcs, lambda *_: [-1, 1, 1]).quote(flow)
    with pytest.raises(ValueError, match="read-only"):
        ledger(arcs, lambda network, reserved, flow: reserved.fill(0)).quote(flow)


def test_a_policy_by_import_path():
    assert get_policy("dcr_core.policies:total_rate") is total_rate


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("fair", "unknown policy 'fair': use total-rate, load-aware"),
        ("no_such_module:f", "cannot load policy"),
        ("math:nothing", "cannot load policy"),
        ("math:pi", "is not a function"),
        ("math:sqrt", r"is not a function of \(network, reserved_bps, flow\)"),
    ],
)
def test_a_wrong_policy_name(name, message):
    with pytest.raises(ValueError, match=message):
        get_policy(name)
