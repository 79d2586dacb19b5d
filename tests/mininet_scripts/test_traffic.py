"""The instruments themselves, on bridges with no controller."""

import signal
import time
from dataclasses import replace

import numpy as np
import pytest

from mininet_scripts.lab import Lab
from mininet_scripts.noise import NoiseProbe
from mininet_scripts.streams import FRAME_BITS, Delays, Flood, Stream
from mininet_scripts.system import wait_until
from mininet_scripts.traffic import Traffic, measure
from tests.mininet_scripts.support import bridge_everything, require_lab

pytestmark = pytest.mark.alone

STREAM = Stream("h1", "h2", 5001, 1e6, 5 * FRAME_BITS)


@pytest.fixture(scope="module")
def lab():
    require_lab()
    with Lab("line:2,speed=2Mbit,delay=0", controller=False) as lab:
        bridge_everything(lab)
        yield lab


def assert_within_bucket(delays):
    stream, sent_at = delays.stream, delays.sent_at - delays.sent_at[0]
    # Bits sent less tokens earned. It rises over no window by more than the burst.
    level = FRAME_BITS * np.arange(delays.sent) - stream.rate_bps * sent_at
    assert (level - np.minimum.accumulate(level)).max() + FRAME_BITS <= stream.burst_bits


@pytest.mark.parametrize("ipv6", [False, True])
def test_frames_have_the_stated_size_and_marks(lab, ipv6):
    stream = replace(STREAM, ipv6=ipv6, dscp=46, src_port=4000, frame_bytes=1000)
    rule = f"{'udp6' if ipv6 else 'udp'},tp_src=4000,tp_dst=5001,ip_dscp=46"
    lab.ofctl("add-flow", "s1", f"priority=60000,{rule},actions=normal")
    [delays] = measure(lab, [stream], 0.3)
    assert delays.sent >= 7
    assert (delays.lost, delays.duplicates) == (0, 0)
    counted = f"n_packets={delays.sent}, n_bytes={1000 * delays.sent},"
    wait_until(lambda: counted in lab.ofctl("dump-flows", "s1", rule), counted, 5)


def test_a_stalled_sender_does_not_make_up_for_lost_time(lab):
    with Traffic(lab, [STREAM]) as traffic:
        traffic.wait_for_packets(10)
        traffic._sender.send_signal(signal.SIGSTOP)
        time.sleep(4 * STREAM.period_s)
        traffic._sender.send_signal(signal.SIGCONT)
        traffic.wait_for_packets(15)
        [delays] = traffic.stop()
    assert np.diff(delays.sent_at).max() > 3 * STREAM.period_s
    assert_within_bucket(delays)


def test_like_streams_burst_together_between_their_start_and_stop(lab):
    streams = [replace(STREAM, port=port, start_s=0.2, stop_s=0.7) for port in (5001, 5002)]
    with Traffic(lab, streams) as traffic:
        first, second = traffic.wait()
    assert first.sent == second.sent >= 10
    assert first.sent_at[0] >= traffic.started_at + 0.2
    assert first.sent <= 5 * (0.5 // STREAM.period_s + 1)
    assert np.all(second.sent_at[4:-5:5] < first.sent_at[5::5])
    assert np.median(second.sent_at - first.sent_at) < STREAM.period_s / 10


def test_a_queue_shows_as_delay_and_a_flood_fills_it(lab):
    shaper = ("dev", "s1-eth2", "root", "tbf", "rate", "2Mbit", "burst", "1600", "limit", "30280")
    lab.tc("qdisc", "add", *shaper)
    try:
        [alone] = measure(lab, [STREAM], 0.5)
        [crowded] = measure(lab, [STREAM], 1, floods=[Flood("h1", "h2", 9, 4e6)])
    finally:
        lab.tc("qdisc", "del", "dev", "s1-eth2", "root")
    assert alone.lost == 0
    assert np.median(alone.delay_s[4::5]) == pytest.approx(4 * FRAME_BITS / 2e6, rel=0.2)
    assert crowded.lost > 0
    assert crowded.worst_s > 15 * FRAME_BITS / 2e6


def test_two_streams_cannot_share_a_port(lab):
    with pytest.raises(ValueError, match="UDP port 5001 of h2"):
        measure(lab, [STREAM, STREAM], 0.1)


def test_the_noise_probe_sees_a_stall():
    with NoiseProbe() as probe:
        time.sleep(0.1)
        probe._probes[0].send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        probe._probes[0].send_signal(signal.SIGCONT)
        time.sleep(0.1)
        noise = probe.stop()
    assert noise.median_s < 0.09 < noise.worst_s


def test_lost_packets_are_neither_late_nor_in_the_percentiles():
    delays = Delays(STREAM, np.arange(4.0), np.array([0.1, np.nan, 0.3, 0.2]))
    assert (delays.sent, delays.received, delays.lost, delays.late(0.2)) == (4, 3, 1, 1)
    assert (delays.percentile_s(50), delays.worst_s) == (0.2, 0.3)


@pytest.mark.parametrize(
    "bad",
    [{"rate_bps": 0}, {"rate_bps": np.nan}, {"burst_bits": 100}, {"port": 0}, {"dscp": 64},
     {"frame_bytes": 9000}, {"start_s": -1}, {"src_port": 70000}],
)  # fmt: skip
def test_a_bad_stream_names_its_field(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        replace(STREAM, **bad)
