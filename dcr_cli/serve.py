"""`dcr serve`: the controller, with a flag for each setting."""

import argparse
import os
import sys
from pathlib import Path

from ryu_apps.settings import SETTINGS, parse_settings

# The framework's own options, which live in a config file's [DEFAULT] section.
_OPENFLOW = {
    "openflow_host": (["ofp_listen_host"], "address that switches connect to (127.0.0.1)"),
    "openflow_port": (["ofp_tcp_listen_port", "ofp_ssl_listen_port"], "its port (6653 and 6633)"),
    "openflow_tls_cert": (["ctl_cert"], "certificate that turns on TLS for OpenFlow"),
    "openflow_tls_key": (["ctl_privkey"], "private key of that certificate"),
    "openflow_tls_ca": (["ca_certs"], "authority that must have signed each switch"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config-file", type=Path, help="settings file; flags override it")
    parser.add_argument("--framework", choices=["ryu", "os-ken"], help="default: Ryu if installed")
    meanings = {name: meaning for name, (_, meaning) in _OPENFLOW.items()}
    meanings |= {name: field.metadata["help"] for name, field in SETTINGS.items()}
    for name, meaning in meanings.items():
        bare = {"nargs": "?", "const": "true"} if name == "cap_reservations" else {}
        parser.add_argument(f"--{name.replace('_', '-')}", metavar="VALUE", help=meaning, **bare)  # type: ignore[arg-type]


def run(args: argparse.Namespace) -> int:
    """Become the controller. Ryu must patch the standard library first, so it starts afresh."""
    given = {name: value for name, value in vars(args).items() if value is not None}
    port = given.get("openflow_port", "1")
    if not (port.isdecimal() and 0 < int(port) < 65536):
        raise ValueError(f"--openflow-port: {port!r} is not between 1 and 65535")
    sections = {
        "DEFAULT": {
            key: given[n] for n, (keys, _) in _OPENFLOW.items() if n in given for key in keys
        },
        "dcr": {name: given[name] for name in SETTINGS if name in given},
    }
    command = [sys.executable, "-m", "ryu_apps"]
    if args.config_file:
        if not args.config_file.is_file():
            raise ValueError(f"{args.config_file}: no such file")
        command += ["--config-file", str(args.config_file)]
    else:
        parse_settings({"dcr": sections["dcr"]})
    if args.framework:
        os.environ["DCR_FRAMEWORK"] = args.framework
    os.execv(sys.executable, [*command, "--config-file", _in_memory_file(sections)])


def _in_memory_file(sections: dict[str, dict[str, str]]) -> str:
    lines = []
    for section, entries in sections.items():
        lines.append(f"[{section}]")
        for key, value in entries.items():
            if not value.isprintable():
                raise ValueError(f"setting {key}: {value!r} has a control character")
            lines.append(f'{key} = "{value}"')
    descriptor = os.memfd_create("dcr-serve", 0)
    os.write(descriptor, "\n".join(lines).encode())
    return f"/proc/self/fd/{descriptor}"
