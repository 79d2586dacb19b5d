"""The paper's own instances against their optima, which were found by enumerating paths."""

import csv
import math

import pytest

import topologies
from dcr_core import lagrangian_dual, solve
from tests.dcr_core.brute_force import check_reservation

FLOWS = {"abilene": 31, "atlanta": 45}
TABLE_1_FEASIBLE_PERCENT = {
    "abilene": [0, 32, 45, 41, 48, 48, 48, 48],
    "atlanta": [0, 46, 75, 13, 15, 15, 15, 15],
}


@pytest.fixture(scope="module", params=FLOWS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def network(shared_data, name):
    return topologies.to_network(topologies.load(shared_data / "dcr" / f"{name}.nod"))


@pytest.fixture(scope="module")
def rows(shared_data, name):
    """(flow, alpha, optimum); alpha is None for the full problem."""
    flows = topologies.load_flows(shared_data / "dcr" / f"{name}.nod")
    with open(shared_data / "dcr" / "optima.csv", newline="") as file:
        return [
            (
                flows[int(row["flow"]) - 1],
                float(row["alpha"]) if row["alpha"] else None,
                float(row["cost_bps"] or math.inf),
            )
            for row in csv.DictReader(file)
            if row["network"] == name
        ]


def dual_at(network, flow, alpha):
    return lagrangian_dual(network, flow, flow.rate_bps + alpha * (40e9 - flow.rate_bps))


def test_the_dual_matches_every_fixed_rate_row(name, network, rows):
    fixed = [row for row in rows if row[1] is not None]
    assert len(fixed) == 10 * FLOWS[name]
    for flow, alpha, optimum in fixed:
        dual = dual_at(network, flow, alpha)
        assert dual.status == ("infeasible" if optimum == math.inf else "optimal"), (flow, alpha)
        assert dual.lower_bound == pytest.approx(optimum, rel=1e-6), (flow, alpha)
        assert dual.cost == pytest.approx(optimum, rel=1e-6), (flow, alpha)


def test_the_dual_reproduces_the_feasible_shares_of_table_1(name, network, rows):
    flows = [flow for flow, alpha, _ in rows if alpha is None]
    feasible = [
        sum(dual_at(network, flow, tenths / 10).status != "infeasible" for flow in flows)
        for tenths in range(8)
    ]
    assert [100 * count // len(flows) for count in feasible] == TABLE_1_FEASIBLE_PERCENT[name]


@pytest.mark.parametrize("method", ["exact", "lagrangian"])
def test_every_row_of_the_full_problem_is_matched(name, network, rows, method):
    full = [(flow, optimum) for flow, alpha, optimum in rows if alpha is None]
    assert len(full) == FLOWS[name]
    for flow, optimum in full:
        result = solve(network, flow, method)
        check_reservation(result)
        assert result.cost == pytest.approx(optimum, rel=1e-6), flow
        assert result.lower_bound <= optimum * (1 + 1e-9)
        assert result.status == "optimal" or method != "exact"
