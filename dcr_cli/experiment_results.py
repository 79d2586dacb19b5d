"""The folder that `dcr experiment` fills. No file of an earlier run is ever written again."""

import csv
import itertools
import json
import math
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mininet_scripts.lab import Lab
from mininet_scripts.record import FlowRecord, Record
from mininet_scripts.scenario import Failure, Scenario
from mininet_scripts.streams import Stream
from mininet_scripts.system import run

Document = dict[str, Any]

_COPY = "scenario.yaml"


@contextmanager
def claim_folder(wanted: Path | None, name: str, scenario: Scenario) -> Iterator[Path]:
    """A folder of this run's own, marked by a copy of the scenario, or none if nothing ran."""
    numbered = (Path("results", f"{name}-{number}") for number in itertools.count(1))
    for folder in [wanted] if wanted else numbered:
        existed = folder.exists()
        if _claim(folder, scenario.text):
            break
    else:
        raise ValueError(f"--out: {wanted} is not an empty folder, and nothing is overwritten")
    try:
        yield folder
    finally:
        if os.listdir(folder) == [_COPY]:
            (folder / _COPY).unlink()
            if not existed:
                folder.rmdir()


def _claim(folder: Path, text: str) -> bool:
    with suppress(FileExistsError):
        folder.mkdir(parents=True, exist_ok=True)
        if not os.listdir(folder):
            with open(folder / _COPY, "x", encoding="utf-8") as file:
                file.write(text)
            return True
    return False


def write(folder: Path, scenario: Scenario, lab: Lab, record: Record) -> Document:
    """Write the data first and the pictures last. Returns the summary."""
    from dcr_cli import experiment_plots as plots

    write_packets(folder / "packets.csv", record.flows)
    summary = _summary(folder, scenario, lab, record)
    (folder / "summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")
    plots.draw_distributions(record).savefig(folder / "delays.png")
    plots.draw_timeline(record, scenario.cross_traffic).savefig(folder / "timeline.png")
    plots.draw_shares(record).savefig(folder / "links.png")
    return summary


def write_packets(path: Path, flows: list[FlowRecord]) -> None:
    with open(path, "x", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(("flow", "sequence", "sent_s", "delay_s", "bound_s"))
        for flow in flows:
            packets = zip(flow.sent_s, flow.delays.delay_s, flow.bounds_s(), strict=True)
            writer.writerows(
                (flow.planned.name, sequence, *("" if math.isnan(t) else f"{t:.6f}" for t in times))
                for sequence, times in enumerate(packets)
            )


def describe(scenario: Scenario) -> Document:
    """The scenario with its defaults filled in and its random choices made."""

    def label(node: str) -> str:
        return scenario.labels[int(node[1:])]

    def traffic(stream: Stream) -> Document:
        names = ("rate_bps", "burst_bits", "frame_bytes", "start_s", "stop_s")
        ends = {"from": label(stream.src), "to": label(stream.dst)}
        return ends | {name: getattr(stream, name) for name in names}

    def failure(each: Failure) -> Document:
        link = each.link and [label(each.link[0]), label(each.link[1])]
        return asdict(each) | {"link": link, "index": each.link and each.link[2]}

    names = ("network", "seed", "duration_s", "max_speed_bps", "wire", "settings")
    return {
        **{name: getattr(scenario, name) for name in names},
        "flows": [
            {"name": f.name, **traffic(f.stream), "deadline_s": f.deadline_s, "reserve": f.reserve}
            for f in scenario.flows
        ],
        "cross_traffic": list(map(traffic, scenario.cross_traffic)),
        "failures": list(map(failure, scenario.failures)),
    }


def _summary(folder: Path, scenario: Scenario, lab: Lab, record: Record) -> Document:
    return {
        "folder": str(folder),
        "started_at": datetime.fromtimestamp(record.started_at, UTC).isoformat(),
        "interrupted": record.interrupted,
        "versions": {
            **{name: version(name) for name in ("ryu-dcr", lab.framework, "mininet", "numba")},
            "openvswitch": run(["ovs-vswitchd", "--version"]).splitlines()[0].split()[-1],
            "python": platform.python_version(),
            "linux": platform.release(),
        },
        "machine": {"architecture": platform.machine(), "cpus": len(os.sched_getaffinity(0))},
        "datapath": lab.datapath,
        "framework": lab.framework,
        "notes": lab.notes,
        "scenario": describe(scenario),
        "noise": asdict(record.noise),
        "flows": list(map(_flow, record.flows)),
        "links": [asdict(port) for port in record.ports],
        "events": [event._asdict() for event in record.events],
    }


def _flow(flow: FlowRecord) -> Document:
    promises = flow.history.promises
    return {
        "name": flow.planned.name,
        "admission": flow.admission,
        "deadline_s": flow.planned.deadline_s,
        "largest_bound_s": max(filter(None, (p.delay_bound_s for p in promises)), default=None),
        **flow.figures(),
        "promises": list(map(asdict, promises)),
    }
