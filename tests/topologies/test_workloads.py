import statistics

import pytest

import topologies
from dcr_core import deadline_range, solve


@pytest.fixture(scope="module")
def graph():
    return topologies.with_paper_parameters(topologies.load("sndlib/abilene"))


def test_the_seed_decides_the_flows(graph):
    flows = topologies.workload(graph, 20, 1)
    assert flows == topologies.workload(graph, 30, 1)[:20] != topologies.workload(graph, 20, 2)


def test_flows_follow_the_recipe_and_fit_the_empty_network(graph):
    network, flows = topologies.to_network(graph), topologies.workload(graph, 400)
    rates = [flow.rate_bps for flow in flows]
    assert statistics.mean(rates) == pytest.approx(0.8e9, rel=0.01)
    assert statistics.stdev(rates) == pytest.approx(0.05e9, rel=0.1)
    assert {flow.burst_bits for flow in flows} == {36000}
    shares = []
    for flow in flows:
        tightest, loosest = deadline_range(network, flow)
        shares.append((flow.deadline_s - tightest) / (loosest - tightest))
        assert solve(network, flow).feasible
    assert 0 <= min(shares) < 0.01
    assert 0.19 < max(shares) <= 0.2


def test_deadlines_can_start_where_a_weaker_method_meets_them(graph):
    network = topologies.to_network(graph)

    def all_fit(**settings):
        flows = topologies.workload(graph, 100, **settings)
        return all(solve(network, flow, "shortest").feasible for flow in flows)

    assert all_fit(feasible_for="shortest")
    assert not all_fit()


def test_rates_follow_the_slowest_link():
    flows = topologies.workload(topologies.load("ring:4,speed=10Mbit"), 50)
    assert statistics.mean(flow.rate_bps for flow in flows) == pytest.approx(8e6, rel=0.05)


def test_a_rate_that_fits_nowhere_is_an_error():
    with pytest.raises(ValueError, match="choose a lower rate"):
        topologies.workload(topologies.load("line:2"), 1, rate_bps=1e12)


@pytest.mark.parametrize(
    ("name", "arcs"), [("Cogentco", 486), ("Colt", 354), ("Garr199904", 50), ("Garr200109", 48)]
)
def test_zoo_networks_have_the_papers_arcs(shared_data, name, arcs):
    graph = topologies.load(shared_data / "zoo" / "gml" / f"{name}.gml")
    assert len(topologies.with_paper_parameters(graph).edges) == arcs
