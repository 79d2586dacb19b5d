"""`dcr demo [NETWORK]`: flows under congestion, with promised against measured delay."""

import argparse
import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from dcr_cli.lab import add_machine_options, introduce
from dcr_cli.output import print_json, print_table, printable
from dcr_core.units import format_rate, format_size, format_time, parse_time

if TYPE_CHECKING:
    from mininet_scripts.demo import Outcome, Report
    from mininet_scripts.streams import Delays

Document = dict[str, Any]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "network",
        nargs="?",
        default="sndlib/abilene",
        metavar="NETWORK",
        help="a file or a name (sndlib/abilene)",
    )
    parser.add_argument("--duration", default="10s", metavar="TIME", help="of the traffic (10s)")
    add_machine_options(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def run(args: argparse.Namespace) -> int:
    import topologies
    from mininet_scripts import demo
    from mininet_scripts.lab import Lab

    duration_s = parse_time(args.duration)
    if not 1 <= duration_s <= 3600:
        raise ValueError("--duration must be from 1s to 1h")
    graph = demo.at_demo_speed(topologies.load(args.network))
    speed = format_rate(demo.SPEED_BPS)
    print(f"Starting {printable(args.network)} with every link at {speed} ...", file=sys.stderr)
    machine = {"framework": args.framework, "datapath": args.datapath}
    with Lab(graph, settings=demo.SETTINGS, **machine) as lab:
        introduce(lab)
        print(f"Admitting flows, then flooding for {format_time(duration_s)} ...", file=sys.stderr)
        report = demo.run_demo(lab, duration_s)
    document = {
        "network": args.network,
        "datapath": lab.datapath,
        "framework": lab.framework,
        "link_speed_bps": demo.SPEED_BPS,
        "flood_bps": demo.FLOOD_BPS,
        "flooded_links": report.flooded_links,
        "flows": [_flow(outcome, lab.plan.labels) for outcome in report.outcomes],
        "refused": _refusal(report, demo.IMPOSSIBLE_DEADLINE_S),
        "noise": asdict(report.noise),
        "failures": report.failures(),
    }
    (print_json if args.json else _print_report)(document)
    return 1 if document["failures"] else 0


def _flow(outcome: "Outcome", labels: dict[int, str]) -> Document:
    flow = outcome.flow
    return {
        "id": flow["id"],
        "path": [labels[hop["dpid"]] for hop in flow["hops"]],
        "rate_bps": flow["rate_bps"],
        "burst_bits": flow["burst_bits"],
        "rates_bps": [hop["rate_bps"] for hop in flow["hops"]],
        "deadline_s": flow["deadline_s"],
        "delay_bound_s": outcome.bound_s,
        "reserved": _measured(outcome.reserved, outcome.bound_s),
        "twin": _measured(outcome.twin, flow["deadline_s"]),
    }


def _measured(delays: "Delays", limit_s: float) -> Document:
    figures = {"median_s": 50, "p99_s": 99, "worst_s": 100}
    return {
        "sent": delays.sent,
        "lost": delays.lost,
        "late": delays.late(limit_s),
        **{
            name: delays.percentile_s(p) if delays.received else None for name, p in figures.items()
        },
    }


def _refusal(report: "Report", deadline_s: float) -> Document | None:
    if report.refusal is None:
        return None
    return {
        "deadline_s": deadline_s,
        "reason": report.refusal.reason,
        "best_deadline_s": report.refusal.best_deadline_s,
    }


def _print_report(document: Document) -> None:
    flows, noise = document["flows"], document["noise"]
    rate, burst = format_rate(flows[0]["rate_bps"]), format_size(flows[0]["burst_bits"])
    print(f"\nAdmitted {len(flows)} flows of {rate} in bursts of {burst}:\n")
    print_table(
        ("flow", "deadline", "path", "reserved per hop, kbit/s"),
        (
            (
                flow["id"],
                format_time(flow["deadline_s"]),
                " > ".join(flow["path"]),
                " ".join(f"{rate_bps / 1e3:.0f}" for rate_bps in flow["rates_bps"]),
            )
            for flow in flows
        ),
    )
    if refused := document["refused"]:
        print(f"\nRefused one more: {printable(refused['reason'])}.")
    print(
        f"\nOne-way delay in ms, with {format_rate(document['flood_bps'])} or more of best-effort "
        "traffic offered to every link of their paths:\n"
    )
    print_table(
        ("flow", "traffic", "deadline", "bound", "median", "p99", "worst", "late", "lost", "sent"),
        (_row(flow, kind) for flow in flows for kind in ("reserved", "twin")),
    )
    print(
        f"\nScheduling noise meanwhile, left in the figures above: median "
        f"{_ms(noise['median_s'], 2)} ms, p99 {_ms(noise['p99_s'], 2)} ms, "
        f"worst {_ms(noise['worst_s'], 2)} ms; {noise['stolen_share']:.1%} of CPU time stolen."
    )
    for failure in document["failures"]:
        print(f"FAILED: {printable(failure)}")
    if not document["failures"]:
        print("Promise kept: no reserved packet was late or lost. Every twin missed its deadline.")


def _row(flow: Document, kind: str) -> list[object]:
    measured, reserved = flow[kind], kind == "reserved"
    return [
        flow["id"] if reserved else "",
        "reserved" if reserved else "unreserved twin",
        _ms(flow["deadline_s"]),
        _ms(flow["delay_bound_s"] if reserved else None),
        *(_ms(measured[name]) for name in ("median_s", "p99_s", "worst_s")),
        *(measured[name] for name in ("late", "lost", "sent")),
    ]


def _ms(seconds: float | None, digits: int = 1) -> str:
    return "-" if seconds is None else f"{seconds * 1e3:.{digits}f}"
