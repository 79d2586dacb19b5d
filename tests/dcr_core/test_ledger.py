import math
import random

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcr_core import Flow, Network
from dcr_core.ledger import Ledger, Overbooked

FLOW = Flow("s", "t", rate_bps=6e6, burst_bits=12000, deadline_s=1)
DIRECT, DETOUR = (0,), (1, 2)


@pytest.fixture(scope="module")
def network():
    graph = nx.DiGraph()
    graph.add_edges_from([("s", "t"), ("s", "m"), ("m", "t")], speed_bps=1e7)
    return Network.from_networkx(graph)


def admit(ledger, key, flow=FLOW):
    result = ledger.quote(flow)
    if result.feasible:
        ledger.book(key, result.arc_indices, result.rates_bps)
    return result.arc_indices


def test_quotes_see_bookings_and_releases(network):
    ledger = Ledger(network)
    assert [admit(ledger, key) for key in "abc"] == [DIRECT, DETOUR, ()]
    assert ("a" in ledger, "c" in ledger, len(ledger)) == (True, False, 2)
    ledger.release("a")
    ledger.release("never booked")
    assert admit(ledger, "c") == DIRECT


def test_replacing_and_closed_change_the_quote_only(network):
    ledger = Ledger(network, max_per_arc=[1, 1, 1])
    admit(ledger, "a")
    assert ledger.quote(FLOW, replacing="a").arc_indices == DIRECT
    assert ledger.quote(FLOW, replacing="a", closed={0}).arc_indices == DETOUR
    assert ledger.quote(FLOW, closed=[2]).reason == "capacity"
    assert (list(ledger.reserved_bps), list(ledger.counts)) == ([6e6, 0, 0], [1, 0, 0])


def test_booking_a_key_again_replaces_it_or_changes_nothing(network):
    ledger = Ledger(network)
    ledger.book("a", DIRECT, [6e6])
    ledger.book("a", DIRECT, [1e7])
    with pytest.raises(Overbooked):
        ledger.book("a", DETOUR, [1e6, 1.1e7])
    assert (list(ledger.reserved_bps), list(ledger.counts)) == ([1e7, 0, 0], [1, 0, 0])


def test_an_arc_at_its_limit_of_bookings_is_full(network):
    ledger = Ledger(network, max_per_arc=[1, math.inf, 5])
    ledger.book("a", DIRECT, [1])
    ledger.book("a", DIRECT, [2])
    assert ledger.quote(FLOW).arc_indices == DETOUR
    with pytest.raises(Overbooked, match="takes 1 bookings"):
        ledger.book("b", DIRECT, [1])


@pytest.mark.parametrize(
    ("arcs", "rates"),
    [([3], [1]), ([-1], [1]), ([0, 0], [1, 1]), ([0], [math.nan]), ([0], [-1]), ([0, 1], [1])],
)
def test_a_malformed_booking_changes_nothing(network, arcs, rates):
    ledger = Ledger(network)
    with pytest.raises(ValueError):
        ledger.book("a", arcs, rates)
    assert "a" not in ledger
    assert not ledger.reserved_bps.any()


def test_sums_do_not_drift(network):
    rng, ledger, fresh = random.Random(0), Ledger(network), Ledger(network)
    held = {}
    for _ in range(50_000):
        key = rng.randrange(20)
        held[key] = [rng.uniform(0, 5e5), 10 ** rng.uniform(-9, 5)]
        ledger.book(key, DETOUR, held[key])
    for key, rates in held.items():
        fresh.book(key, DETOUR, rates)
    assert list(ledger.reserved_bps) == list(fresh.reserved_bps)
    for key in held:
        ledger.release(key)
    assert not ledger.reserved_bps.any()


@given(st.lists(st.tuples(st.integers(0, 5), st.floats(1e3, 1e7), st.floats(3e-3, 1)), max_size=20))
def test_every_quote_can_be_booked_and_none_overbooks(network, requests):
    ledger = Ledger(network.with_arcs(capacity_bps=[1e7 / 3, 1e7, 1e7 / 1.1]))
    held = {}
    for key, rate, deadline in requests:
        result = ledger.quote(Flow("s", "t", rate, 12000, deadline), replacing=key)
        if result.feasible:
            ledger.book(key, result.arc_indices, result.rates_bps)
            held[key] = np.bincount(result.arc_indices, result.rates_bps, minlength=3)
        assert (ledger.reserved_bps <= ledger.network.capacity_bps).all()
        assert ledger.reserved_bps == pytest.approx(sum(held.values(), np.zeros(3)), rel=1e-9)
