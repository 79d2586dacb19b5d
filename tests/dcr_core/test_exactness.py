"""The solvers against oracles that work another way: enumeration, dynamic programming and SCIP."""

import math
import random
from dataclasses import replace

import networkx as nx
import pytest

from benchmarks.misocp import solve_misocp
from dcr_core import METHODS, Flow, Network, deadline_range, lagrangian_dual, solve
from tests.dcr_core.brute_force import check_reservation, check_seed, optimum
from tests.dcr_core.instances import flow_of, knapsack, network_of


def uneven_grid(seed, rows=3, columns=3, bit=1.0, second=1.0, money=1.0):
    """Cheap arcs are slow ones. The last three arguments are the sizes of the units."""
    rng = random.Random(seed)
    graph = nx.DiGraph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns)))
    for _, _, arc in graph.edges(data=True):
        speed, cost = rng.choice([1e7, 2e7, 4e7]) * bit / second, rng.uniform(1, 5)
        arc.update(speed_bps=speed, capacity_bps=speed * rng.uniform(0.2, 1))
        arc.update(cost=cost * money, delay_s=0.2 / cost * second)
    network = Network.from_networkx(graph, mtu_bits=12_000 * bit)
    flow = Flow(0, len(graph) - 1, 1e6 * bit / second, rng.choice([0, 36_000]) * bit, second)
    tightest, loosest = deadline_range(network, flow)
    return network, replace(flow, deadline_s=tightest + rng.uniform(0, 0.7) * (loosest - tightest))


@pytest.mark.parametrize("first", range(0, 2000, 500))
def test_every_method_against_enumeration(first):
    with_a_duality_gap = sum(check_seed(seed) for seed in range(first, first + 500))
    assert with_a_duality_gap >= 5


def test_the_optimum_is_found_where_no_price_of_delay_shows_it():
    # The middle arc lies above the line through the other two, in cost against delay.
    choices = [(1, 0.9), (7, 0.5), (10, 0.1)]
    network = network_of(*[("s", "t", {"cost": c, "delay_s": d}) for c, d in choices])
    flow = flow_of(0.5 + 0.0024 + 1e-9, rate_bps=1e7, burst_bits=0)
    dual, result = lagrangian_dual(network, flow, 1e7), solve(network, flow)
    assert (dual.status, dual.cost) == ("feasible", 10e7)
    assert dual.lower_bound == pytest.approx(5.5e7)
    assert dual.multiplier == pytest.approx(9e7 / 0.8)
    assert (result.status, result.cost, result.arcs) == ("optimal", 7e7, (("s", "t", 1),))


def test_duality_gaps_are_closed_on_grids():
    gaps = 0
    for seed in range(40):
        network, flow = uneven_grid(seed, 4, 4)
        best, result = optimum(network, flow), solve(network, flow)
        assert (result.status, result.cost) == ("optimal", pytest.approx(best, rel=1e-6)), seed
        # With no burst this is the dual of the full problem.
        if not flow.burst_bits:
            gaps += lagrangian_dual(network, flow, flow.rate_bps).lower_bound < best * 0.999
    assert gaps >= 3


@pytest.mark.parametrize("seed", range(5))
def test_a_knapsack_of_2e14_paths_against_dynamic_programming(seed):
    network, flow, best = knapsack(seed)
    result = solve(network, flow)
    check_reservation(result)
    assert (result.status, result.cost) == ("optimal", pytest.approx(best, rel=1e-6))


@pytest.mark.parametrize("seed", range(10))
def test_against_the_misocp_in_scip(seed):
    network, flow = uneven_grid(seed)
    theirs = solve_misocp(network, flow, tolerance=1e-8)
    assert theirs.status == "optimal"
    assert solve(network, flow).cost == pytest.approx(theirs.cost, rel=1e-6)
    late = replace(flow, deadline_s=0.999 * deadline_range(network, flow)[0])
    assert solve(network, late).status == solve_misocp(network, late).status == "infeasible"


@pytest.mark.parametrize(
    ("bit", "second", "money"), [(1e-6, 1, 1), (1, 1e6, 1), (1, 1, 1e-12), (7e9, 3e-7, 1.3e15)]
)
def test_answers_do_not_depend_on_the_units(bit, second, money):
    scale = money * bit / second
    for seed in range(20):
        plain, scaled = uneven_grid(seed, 4, 4), uneven_grid(seed, 4, 4, bit, second, money)
        for method in METHODS:
            one, other = solve(*plain, method), solve(*scaled, method)
            assert (one.status, one.arcs) == (other.status, other.arcs), (seed, method)
            assert other.cost / scale == pytest.approx(one.cost, rel=1e-6)
        one, other = (lagrangian_dual(*pair, 2 * pair[1].rate_bps) for pair in (plain, scaled))
        assert other.lower_bound / scale == pytest.approx(one.lower_bound, rel=1e-6)


@pytest.mark.parametrize("lag_s", [1e3, 1e7, 1e9, 1e11, 1e13])
def test_rounding_never_overstates_a_bound(lag_s):
    """Rates move a few milliseconds of a delay of `lag_s`, so few of its digits count."""
    rng = random.Random(0)
    for _ in range(50):
        arcs = [("s", "a", {"delay_s": lag_s, "cost": rng.uniform(1, 2)}) for _ in range(3)]
        network = network_of(*arcs, ("a", "t", {"cost": rng.uniform(1, 2)}))
        flow = flow_of(lag_s + rng.uniform(0.015, 0.05))
        results = [solve(network, flow, method) for method in METHODS]
        check_reservation(results[0])
        least = min(optimum(network, flow), *(result.cost for result in results))
        assert max(result.lower_bound for result in results) <= least
        assert results[0].status == "optimal" or lag_s > 1e3


@pytest.mark.parametrize("burst_bits", [0, 36_000])
def test_tied_paths_do_not_multiply(burst_bits):
    graph = nx.grid_2d_graph(30, 30)  # 3e16 shortest paths from corner to corner
    nx.set_edge_attributes(graph, 1e9, "speed_bps")
    flow = Flow((0, 0), (29, 29), 1e6, burst_bits, 0.01)
    result = solve(Network.from_networkx(graph), flow, time_limit_s=30)
    rate = (burst_bits + 58 * 12_000) / (0.01 - 58 * 12e-6)
    assert result.status == "optimal"
    assert math.isclose(result.cost, 58 * rate, rel_tol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_large_grids_where_cost_opposes_delay_are_proved(seed):
    network, flow = uneven_grid(seed, 30, 30)
    result, other = solve(network, flow, time_limit_s=30), solve(network, flow, "lagrangian")
    check_reservation(result)
    assert result.status == "optimal"
    assert other.lower_bound <= result.cost <= other.cost * (1 + 1e-6)
    # The same problem from the other end is searched in another order.
    arcs = zip(network.arcs, network.capacity_bps, network.cost, network.fixed_delay_s, strict=True)
    turned = network_of(
        *[
            (arc[1], arc[0], {"speed_bps": 1e30, "capacity_bps": c, "cost": f, "delay_s": d})
            for arc, c, f, d in arcs
        ]
    )
    back = solve(turned, replace(flow, src=flow.dst, dst=flow.src))
    assert back.cost == pytest.approx(result.cost, rel=1e-6)
