"""`dcr lab NETWORK [-- COMMAND]`: a lab and its controller, then Mininet's prompt or COMMAND."""

import argparse
import shutil
import signal
import subprocess
import sys
from contextlib import nullcontext, suppress
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from dcr_cli.output import printable
from dcr_core.units import parse_rate

if TYPE_CHECKING:
    from mininet_scripts.lab import Lab

# /sys/class/net shows the namespace in which it was mounted, so COMMAND gets a mount of its own.
_WITH_OWN_SYSFS = ["unshare", "--mount", "sh", "-c", 'mount -t sysfs sysfs /sys; exec "$@"', "sh"]


class _PrintLinkFile(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        print(files("mininet_scripts") / "link.py")
        parser.exit()


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "dcr lab [options] NETWORK [-- COMMAND ...]"
    parser.epilog = (
        "COMMAND runs in the lab's network namespace, with the ovs-* tools pointing at the lab, "
        "DCR_API holding the API's URL and DCR_LAB naming a JSON description of the lab."
    )
    parser.add_argument("network", metavar="NETWORK", help="a file, or a name such as ring:4")
    parser.add_argument(
        "--max-speed", default="20Mbit", metavar="RATE", help="of the fastest link (20Mbit)"
    )
    add_machine_options(parser)
    parser.add_argument("--wire", action="store_true", help="make every port serialise its frames")
    parser.add_argument("--policy-file", type=Path, metavar="FILE", help="for live admission")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a controller setting; may be repeated",
    )
    parser.add_argument(
        "--publish",
        type=int,
        metavar="PORT",
        help="show the dashboard and the API on this port of the machine's loopback; 0 picks one",
    )
    parser.add_argument("--no-controller", action="store_true", help="leave it for you to start")
    parser.add_argument(
        "--link-file",
        action=_PrintLinkFile,
        nargs=0,
        help="print the path of the file for `mn --custom`, and exit",
    )
    _keep_command_whole(parser)


def _keep_command_whole(parser: Any) -> None:
    """Take all after `--` as `command`. argparse would drop a second `--`, or refuse the first."""
    parse = parser.parse_known_args

    def parse_before_dashes(words: list[str], namespace: object = None) -> object:
        end = words.index("--") if "--" in words else len(words)
        parser.set_defaults(command=words[end + 1 :])
        return parse(words[:end], namespace)

    parser.parse_known_args = parse_before_dashes


def add_machine_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--datapath", choices=("kernel", "user"), help="default: the kernel's, where there is one"
    )
    parser.add_argument(
        "--framework", choices=("ryu", "os-ken"), help="default: Ryu, where it is installed"
    )


def run(args: argparse.Namespace) -> int:
    from mininet_scripts.lab import Lab
    from mininet_scripts.relay import Relay

    if args.command and not shutil.which(args.command[0]):
        raise ValueError(f"{args.command[0]!r} is not a command")
    lab = Lab(
        args.network,
        max_speed_bps=parse_rate(args.max_speed),
        wire=args.wire,
        controller=not args.no_controller,
        settings=_settings(args),
        framework=args.framework,
        datapath=args.datapath,
    )
    with nullcontext() if args.publish is None else Relay(args.publish) as relay, lab:
        introduce(lab)
        if relay:
            api = urlsplit(lab.client.url)
            relay.start(api.port or 0)
            print(f"dashboard: {api.scheme}://127.0.0.1:{relay.port}/", file=sys.stderr)
        return _run_command(args.command) if args.command else _prompt(lab)


def introduce(lab: "Lab") -> None:
    """Say on standard error what has started, and how it differs from the network asked for."""
    datapath = "kernel" if lab.datapath == "kernel" else "userspace"
    launcher = "Ryu (ryu-manager)" if lab.framework == "ryu" else "os-ken"
    controller = f"controller on {launcher} at {lab.client.url}"
    print(
        f"lab: {len(lab.switches)} switches and {len(lab.plan.cables)} links on the {datapath} "
        f"datapath; {controller if lab.controller.running else 'no controller'}",
        *(f"note: {printable(note)}" for note in lab.notes),
        sep="\n",
        file=sys.stderr,
    )


def _settings(args: argparse.Namespace) -> dict[str, object]:
    settings: dict[str, object] = {}
    for item in args.set:
        key, equals, value = item.partition("=")
        if not equals:
            raise ValueError(f"--set {item!r}: write it like best_effort_share=0.2")
        settings[key.strip()] = value.strip()
    if args.policy_file:
        if not args.policy_file.is_file():
            raise ValueError(f"--policy-file: there is no file {args.policy_file}")
        settings["policy_file"] = args.policy_file.absolute()
    return settings


def _run_command(command: list[str]) -> int:
    process = subprocess.Popen([*_WITH_OWN_SYSFS, *command])
    try:
        status = process.wait()
    except (KeyboardInterrupt, SystemExit):
        _let_finish(process)
        raise
    return status if status >= 0 else 128 - status


def _let_finish(process: "subprocess.Popen[bytes]") -> None:
    """Give an interrupted command a moment to save its work before the lab ends it."""
    process.send_signal(signal.SIGTERM)
    with suppress(subprocess.TimeoutExpired):
        process.wait(2)


def _prompt(lab: "Lab") -> int:
    from mininet.cli import CLI

    print(f"controller log: {lab.controller.log_file}", file=sys.stderr)
    print("try: pingall, net, sh dcr topology, sh dcr flows list, exit", file=sys.stderr)
    CLI(lab.net)
    return 0
