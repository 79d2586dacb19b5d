"""`dcr experiment FILE`: run a scenario in the lab, and keep its packets, summary and plots."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcr_cli.lab import add_machine_options, introduce
from dcr_cli.output import print_json, print_table, printable
from dcr_core.units import format_rate, format_size, format_time
from ryu_apps.settings import SETTINGS

if TYPE_CHECKING:
    from mininet_scripts.record import Happening

Document = dict[str, Any]

# The lab chooses these, and a scenario that someone sent must not point them at this machine.
_NOT_FOR_SCENARIOS = ("api_", "ovsdb", "store", "network_file", "policy_file")
SCENARIO_SETTINGS = {
    name: setting.metadata["parse"]
    for name, setting in SETTINGS.items()
    if not name.startswith(_NOT_FOR_SCENARIOS)
}
_LOGGED_TICK_S = 10.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a scenario, as in examples/")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FOLDER",
        help="a new or empty folder for the results (default: results/NAME-1, -2 and so on)",
    )
    parser.add_argument("--seed", type=_seed, help="in place of the file's")
    parser.add_argument(
        "--check", action="store_true", help="only read the file, and show what would run"
    )
    add_machine_options(parser)
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def run(args: argparse.Namespace) -> int:
    from dcr_cli import experiment_results as results
    from mininet_scripts.experiment import Experiment
    from mininet_scripts.lab import Lab
    from mininet_scripts.scenario import read_scenario

    scenario = read_scenario(args.file, SCENARIO_SETTINGS, args.seed)
    if args.check:
        (print_json if args.json else _print_scenario)(results.describe(scenario))
        return 0
    lab = Lab(
        scenario.graph,
        max_speed_bps=scenario.max_speed_bps,
        wire=scenario.wire,
        settings=scenario.settings,
        framework=args.framework,
        datapath=args.datapath,
    )
    with results.claim_folder(args.out, args.file.stem, scenario) as folder:
        print(f"Starting {printable(scenario.network)} ...", file=sys.stderr)
        with lab:
            introduce(lab)
            progress = _Progress(scenario.duration_s)
            try:
                record = Experiment(lab, scenario, progress.event, progress.tick).run()
            finally:
                progress.clear()
                (folder / "controller.log").write_text(lab.controller.log())
        summary = results.write(folder, scenario, lab, record)
    (print_json if args.json else _print_summary)(summary)
    return 130 if record.interrupted else 0


class _Progress:
    """Events on standard error, above a status line that a terminal keeps rewriting."""

    def __init__(self, duration_s: float) -> None:
        self._duration_s = duration_s
        self._terminal = sys.stderr.isatty()
        self._next_s = _LOGGED_TICK_S

    def event(self, event: "Happening") -> None:
        self.clear()
        text = " ".join(filter(None, (event.kind, event.flow)))
        print(f"{event.time_s:7.2f} s  {text}: {printable(event.message)}", file=sys.stderr)

    def tick(self, time_s: float, packets: int) -> None:
        share = min(1.0, time_s / self._duration_s)
        status = f"{time_s:7.2f} s  {share:.0%} done, {packets:,} packets measured"
        if self._terminal:
            print(f"\r\x1b[K{status}", end="", file=sys.stderr, flush=True)
        elif time_s >= self._next_s:
            self._next_s += _LOGGED_TICK_S
            print(status, file=sys.stderr)

    def clear(self) -> None:
        if self._terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _print_scenario(scenario: Document) -> None:
    duration = format_time(scenario["duration_s"])
    print(f"{printable(scenario['network'])} for {duration}, seed {scenario['seed']}\n")
    print_table(
        ("traffic", "from", "to", "rate", "burst", "start", "stop", "deadline", "reserve"),
        (
            (
                *(each.get("name", "(cross)"), each["from"], each["to"]),
                *(format_rate(each["rate_bps"]), format_size(each["burst_bits"])),
                *(format_time(each["start_s"]), format_time(each["stop_s"])),
                format_time(each["deadline_s"]) if "deadline_s" in each else "-",
                "yes" if each.get("reserve") else "no",
            )
            for each in (*scenario["flows"], *scenario["cross_traffic"])
        ),
    )
    for failure in scenario["failures"]:
        link = " - ".join(failure["link"] or [f"the first link of {failure['path_of']}"])
        start, stop = format_time(failure["start_s"]), format_time(failure["stop_s"])
        state = "silent" if failure["silent"] else "down"
        print(f"failure: {printable(link)} is {state} from {start} to {stop}")


def _print_summary(summary: Document) -> None:
    print("\nOne-way delay in ms:\n")
    times = ("deadline_s", "largest_bound_s", "median_s", "p99_s", "worst_s")
    counts = ("over_bound", "over_deadline", "lost", "lost_in_failover", "policed", "sent")
    print_table(
        (
            *("flow", "admission", "deadline", "bound", "median", "p99", "worst"),
            *(name.replace("_", " ") for name in counts),
        ),
        (
            (
                *(flow["name"], flow["admission"]),
                *("-" if flow[name] is None else f"{flow[name] * 1e3:.1f}" for name in times),
                *("-" if flow[name] is None else flow[name] for name in counts),
            )
            for flow in summary["flows"]
        ),
    )
    p99, worst = (format_time(summary["noise"][name]) for name in ("p99_s", "worst_s"))
    stolen = f"{summary['noise']['stolen_share']:.1%} of the CPU time went to a hypervisor"
    print(f"\nScheduling noise, left in these figures: p99 {p99}, worst {worst}; {stolen}.")
    if summary["interrupted"]:
        print("The run was interrupted: packets that were still queued count as lost.")
    print(f"Results are in {printable(summary['folder'])}")
