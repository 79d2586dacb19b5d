"""What `solve` and `lagrangian_dual` promise their callers, on instances worked out by hand."""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import networkx as nx
import pytest
from pytest import approx

from dcr_core import METHODS, Flow, Network, deadline_range, lagrangian_dual, solve
from dcr_core.units import parse_time
from tests.dcr_core.brute_force import check_reservation, random_instance
from tests.dcr_core.instances import flow_of, knapsack, network_of, two_hops


def test_the_public_interface():
    graph = nx.path_graph([1, 4, 7])
    nx.set_edge_attributes(graph, 1e7, "speed_bps")
    network = Network.from_networkx(graph, mtu_bits=12000)
    flow = Flow(src=1, dst=7, rate_bps=2e6, burst_bits=36000, deadline_s=0.0144)
    result = solve(network, flow, method="exact", time_limit_s=None)
    assert result == solve(network, flow)
    assert result.status == "optimal"
    assert (result.path, result.arcs) == ((1, 4, 7), ((1, 4, 0), (4, 7, 0)))
    assert result.rates_bps == approx((5e6, 5e6))  # 60,000 bits in 12 ms
    assert (result.cost, result.lower_bound, result.delay_s) == approx((1e7, 1e7, 0.0144))
    dual = lagrangian_dual(network, flow, min_rate_bps=4e6)
    assert dual.status == "optimal"
    assert (dual.lower_bound, dual.cost) == approx((16e6, 16e6))  # 24,000 bits in 3 ms
    assert dual.multiplier == approx(8e6**2 / 12000, rel=1e-2)  # formula (17)


def test_rates_go_with_the_inverse_root_of_the_cost():
    network, flow = two_hops({"cost": 1}, {"cost": 4}), flow_of(0.0024 + 0.006, burst_bits=0)
    assert solve(network, flow).rates_bps == approx((6e6, 3e6))
    assert solve(network, flow, "era").rates_bps == approx((4e6, 4e6))


def test_other_arcs_make_up_for_a_narrow_one():
    network, flow = two_hops({"capacity_bps": 2e6}), flow_of(0.0024 + 0.024 + 0.002)
    assert solve(network, flow).rates_bps == approx((2e6, 6e6))
    equal = solve(network, flow, "era")
    assert (equal.status, equal.reason) == ("unknown", "deadline")
    assert equal.best_deadline_s == approx(0.0324)
    assert equal.message.startswith("No 'era' reservation from s to t meets 28.4 ms")


def test_a_loose_deadline_takes_the_flows_own_rate():
    assert solve(two_hops(), flow_of(1.0)).rates_bps == (1e6, 1e6)


def test_a_free_arc_fills_first_and_only_as_far_as_needed():
    flow = flow_of(0.0024 + 0.0012 + 0.012)
    assert solve(two_hops({"cost": 0}), flow).rates_bps == approx((1e7, 4e6))
    result = solve(two_hops({"cost": 0}, {"cost": 0}), flow)
    assert (result.status, result.cost, result.delay_s) == ("optimal", 0, approx(flow.deadline_s))


def test_parallel_arcs_are_told_apart():
    network = network_of(("s", "t", {"cost": 1, "delay_s": 0.1}), ("s", "t", {"cost": 2}))
    assert solve(network, flow_of(1.0)).arcs == (("s", "t", 0),)
    assert solve(network, flow_of(0.1)).arcs == (("s", "t", 1),)


def test_the_usual_paths_ignore_cost():
    wide = {"speed_bps": 1e8}
    network = network_of(("s", "t", {"cost": 9}), ("s", "a", wide), ("a", "t", wide | {"cost": 20}))
    assert solve(network, flow_of(1.0), "shortest").path == ("s", "t")
    assert solve(network, flow_of(1.0), "widest").path == ("s", "a", "t")


@pytest.mark.parametrize("method", METHODS)
def test_a_deadline_met_with_equality_is_met(method):
    tightest, loosest = deadline_range(two_hops(), flow_of(1.0))
    assert (tightest, loosest) == approx((0.0084, 0.0624))
    result = solve(two_hops(), flow_of(tightest), method)
    check_reservation(result)
    assert result.rates_bps == approx((1e7, 1e7))
    assert solve(two_hops(), flow_of(math.nextafter(tightest, 0)), method).status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("flow", "reason", "best_deadline_s", "words"),
    [
        (Flow("t", "s", 1e6, 0, 1.0), "no_path", None, "No path leads from t to s."),
        (flow_of(1.0, rate_bps=2e7), "capacity", None, "No path from s to t has 20 Mbit/s free."),
        (flow_of(0.005), "deadline", approx(0.0084), "meets 5 ms; the tightest deadline that fits"),
    ],
)
def test_a_refusal_says_why(method, flow, reason, best_deadline_s, words):
    result = solve(two_hops(), flow, method)
    assert (result.status, result.reason, result.feasible) == ("infeasible", reason, False)
    assert result.best_deadline_s == best_deadline_s
    assert words in result.message
    assert (result.path, result.rates_bps, result.cost) == ((), (), math.inf)


@pytest.mark.parametrize("step", [None, 3e6])
def test_the_deadline_in_a_refusal_can_be_typed_back_in(step):
    message = solve(two_hops(), flow_of(0.001), rate_step_bps=step).message
    offered = parse_time(re.search(r"fits is (.*)\.$", message)[1])
    assert offered == approx(0.0024 + 60_000 / (9e6 if step else 1e7), rel=1e-3)
    assert solve(two_hops(), flow_of(offered), rate_step_bps=step).feasible


def test_rates_round_up_to_the_step_but_no_further():
    exactly_5 = solve(two_hops(), flow_of(0.0144), rate_step_bps=1e6)
    just_above = solve(two_hops(), flow_of(0.0143), rate_step_bps=1e6)
    assert (exactly_5.rates_bps, just_above.rates_bps) == ((5e6, 5e6), (6e6, 6e6))
    assert (just_above.cost, just_above.delay_s) == approx((12e6, 0.0124))


def test_residual_capacities_share_the_layout():
    network = network_of(("s", "t", {"cost": 1}), ("s", "t", {"cost": 2}))
    residual = network.with_arcs(capacity_bps=[0, 1e7])
    assert residual.layout is network.layout
    assert [solve(net, flow_of(1.0)).arc_indices for net in (residual, network)] == [(1,), (0,)]


@pytest.mark.parametrize("method", ["exact", "lagrangian"])
def test_a_time_limit_gives_the_best_so_far_and_a_valid_bound(method):
    network, flow, best = knapsack(0)
    results = [solve(network, flow, method, limit) for limit in (0, 1e-5, 1e-4, 1e-3, 1e-2)]
    assert results[0].status == "feasible" and results[0].cost > 1.01 * best
    for result in results:
        check_reservation(result)
        assert result.lower_bound <= best <= result.cost * (1 + 1e-12)


def test_running_out_of_time_is_not_called_infeasible():
    # The fastest arc drains the burst too slowly, so a second tree is needed.
    network = network_of(("s", "t", {"capacity_bps": 1e6}), ("s", "t", {"delay_s": 0.02}))
    result = solve(network, flow_of(0.03), time_limit_s=0)
    assert (result.status, result.reason, result.lower_bound) == ("unknown", "time_limit", 0)
    assert "time limit" in result.message
    assert solve(network, flow_of(0.03)).status == "optimal"


def test_threads_get_the_same_answers():
    instances = [random_instance(seed) for seed in range(100)] + [knapsack(1)[:2]] * 4
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda pair: solve(*pair), instances * 3))
    assert together == [solve(*pair) for pair in instances] * 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"flow": replace(flow_of(1.0), src="x")}, "src 'x' is not a node"),
        ({"flow": replace(flow_of(1.0), dst=["t"])}, r"dst \['t'\] is not a node"),
        ({"flow": ("s", "t")}, "flow must be a Flow"),
        ({"network": nx.Graph()}, "network must be a Network, not Graph"),
        ({"method": "fast"}, "method must be one of exact, lagrangian, era"),
        ({"time_limit_s": -1}, "time_limit_s"),
        ({"time_limit_s": math.nan}, "time_limit_s"),
        ({"rate_step_bps": 0}, "rate_step_bps"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        solve(**{"network": two_hops(), "flow": flow_of(1.0)} | arguments)


@pytest.mark.parametrize("rate", [math.nan, -1, 5e5])
def test_a_bad_minimum_rate_is_named(rate):
    with pytest.raises(ValueError, match="min_rate_bps"):
        lagrangian_dual(two_hops(), flow_of(1.0), rate)
