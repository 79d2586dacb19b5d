"""`dcr doctor`: what this machine and the named switches lack, and how to fix each."""

import argparse
from collections.abc import Sequence

from dcr_cli.checks import Finding, machine, switches
from dcr_cli.output import print_json, printable
from dcr_cli.serve import add_setting_options, given_settings
from ryu_apps.settings import SETTINGS, parse_settings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It changes nothing on the machine's bridges, and exits 1 if a check fails."
    add_setting_options(parser, [n for n in SETTINGS if n.startswith(("ovsdb", "network_file"))])
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def run(args: argparse.Namespace) -> int:
    sections = given_settings(args)
    settings = parse_settings(sections)
    addresses = switches.named_addresses(settings, "ovsdb" in sections.get("dcr", {}))
    of_switches = list(switches.check_switches(addresses, settings))
    findings = [machine.check_framework()]
    if addresses and not any(address.startswith("unix:") for address in addresses):
        findings.append(Finding("machine", "skipped", "every switch has a remote address"))
    else:
        findings += machine.check_machine()
    findings += of_switches
    failures = sum(finding.status == "failed" for finding in findings)
    if args.json:
        print_json({"ok": not failures, "checks": [finding._asdict() for finding in findings]})
    else:
        _print_findings(findings)
        print(f"\nFailed checks: {failures}." if failures else "\nNo check failed.")
    return 1 if failures else 0


def _print_findings(findings: Sequence[Finding]) -> None:
    for check, status, detail, fix in findings:
        print(f"{status.replace('failed', 'FAILED'):9}{check:14}{printable(detail)}")
        if fix:
            print(f"{'':23}fix: {printable(fix)}")
