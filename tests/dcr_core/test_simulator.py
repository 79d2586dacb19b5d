import tracemalloc

import networkx as nx
import pytest

from dcr_core import METHODS, Flow, Network
from dcr_core.simulator import Strategy, find_load, simulate

# Five of these fill the link, which makes it Erlang's loss system with five servers.
FLOWS = [Flow(0, 1, rate_bps=2e6, burst_bits=0, deadline_s=1)]


@pytest.fixture(scope="module")
def link():
    return Network.from_networkx(nx.DiGraph([(0, 1, {"speed_bps": 1.05e7})]))


def erlang_b(servers, load):
    blocking = 1.0
    for count in range(1, servers + 1):
        blocking = load * blocking / (count + load * blocking)
    return blocking


def test_one_link_blocks_as_erlangs_formula_says(link):
    run = simulate(link, FLOWS, Strategy(), load=4, arrivals=20_011)
    assert run.low < erlang_b(5, 4) < run.high < run.low + 0.03
    assert run.blocking == run.blocked / 20_011


def test_intervals_cover_the_truth_about_as_often_as_they_claim(link):
    runs = [simulate(link, FLOWS, Strategy(), load=4, arrivals=1000, seed=s) for s in range(40)]
    assert sum(run.low < erlang_b(5, 4) < run.high for run in runs) >= 35


def test_no_refusal_is_not_taken_for_certainty(link):
    run = simulate(link, FLOWS, Strategy(), load=0.01, arrivals=1000)
    assert (run.blocked, run.low) == (0, 0)
    assert run.high == pytest.approx(1 - 0.025 ** (1 / 1000))


def test_every_strategy_faces_the_same_traffic(link):
    runs = {simulate(link, FLOWS, Strategy(m), load=4, arrivals=500, seed=1) for m in METHODS}
    assert len(runs) == 1
    assert simulate(link, FLOWS, Strategy(), load=4, arrivals=500, seed=2) not in runs


def test_the_load_for_a_given_blocking(link):
    load = find_load(link, FLOWS, Strategy(), blocking=0.1, arrivals=4000)
    assert erlang_b(5, load) == pytest.approx(0.1, abs=0.02)
    too_fast = [Flow(0, 1, 2e7, 0, 1)]
    assert find_load(link, too_fast, Strategy(), blocking=0.1, arrivals=100) is None


def test_memory_does_not_grow_with_arrivals(link):
    def peak(arrivals):
        tracemalloc.start()
        simulate(link, FLOWS, Strategy(), load=4, arrivals=arrivals)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    simulate(link, FLOWS, Strategy(), load=4, arrivals=100)
    assert peak(18_000) < 1.1 * peak(9_000)


@pytest.mark.parametrize(
    ("flows", "load", "arrivals", "message"),
    [
        (FLOWS, 0, 100, "load"),
        (FLOWS, float("nan"), 100, "load"),
        (FLOWS, 1e12, 100, "load must be at most"),
        (FLOWS, 1, 3, "arrivals"),
        ([], 1, 100, "flows"),
    ],
)
def test_bad_settings_are_named(link, flows, load, arrivals, message):
    with pytest.raises(ValueError, match=message):
        simulate(link, flows, Strategy(), load=load, arrivals=arrivals)
