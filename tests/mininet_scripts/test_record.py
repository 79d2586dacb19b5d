import io
from math import nan

import numpy as np

from dcr_cli import experiment_plots as plots
from dcr_cli.experiment_results import write_packets
from mininet_scripts.noise import Noise
from mininet_scripts.record import FlowRecord, Happening, History, Promise, Record
from mininet_scripts.scenario import PlannedFlow
from mininet_scripts.streams import Delays, Stream

STREAM = Stream("h1", "h2", 5001, 1e6, stop_s=9)
# Admitted at 1 s; a link fails at 4 s; broken at 5 s; back with a looser bound at 7 s.
PROMISES = [Promise(1, "active", 0.1), Promise(5, "broken"), Promise(7, "active", 0.3)]
PACKETS = {2: 0.05, 2.5: 0.2, 3: nan, 3.95: nan, 4.5: nan, 6: 0.9, 6.5: nan, 8: 0.2}


def flow_record(packets, promises=(), name="a"):
    sent_s, delay_s = np.array(list(packets), float), np.array(list(packets.values()), float)
    planned = PlannedFlow(name, name, STREAM, deadline_s=0.5, reserve=True)
    return FlowRecord(
        planned, History(list(promises), [4]), Delays(STREAM, sent_s, delay_s), sent_s
    )


def test_a_packet_is_judged_by_the_bound_in_force_when_it_was_sent():
    figures = flow_record(PACKETS, PROMISES).figures()
    assert (figures["sent"], figures["covered"]) == (8, 6)
    assert (figures["over_bound"], figures["over_deadline"]) == (1, 1)
    assert figures["worst_over_bound"] == 2
    assert (figures["lost"], figures["lost_in_failover"]) == (4, 2)


def test_the_csv_leaves_a_lost_delay_and_an_absent_bound_empty(tmp_path):
    write_packets(tmp_path / "p.csv", [flow_record({3: nan, 6: 0.9}, PROMISES)])
    assert (tmp_path / "p.csv").read_text().splitlines() == [
        "flow,sequence,sent_s,delay_s,bound_s",
        "a,0,3.000000,,0.100000",
        "a,1,6.000000,0.900000,",
    ]


def test_plots_take_many_flows_with_nothing_to_show_and_any_label():
    refused = [Promise(0, "refused")]
    flows = [flow_record({1: nan} if n % 2 else {}, refused, f"f{n}") for n in range(45)]
    events = [Happening(1, "failure.start", r"link $\nonsense$ - b cut")]
    record = Record(0, 9, False, flows, [], events, Noise(0, 0, 0, 1, 0))
    rows, panels = plots.draw_distributions(record), plots.draw_timeline(record, [])
    for figure in (rows, panels, plots.draw_shares(record)):
        figure.savefig(io.BytesIO())
    assert len(rows.axes[0].get_yticks()) == plots.MOST_ROWS
    assert panels.axes[-1].get_ylabel().startswith("(the others)")
    assert flows[0].figures()["worst_s"] is None
