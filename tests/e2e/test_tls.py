"""The API, OpenFlow and OVSDB over TLS, each refusing a peer that it cannot trust."""

import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from dcr_client import Client, Unreachable
from mininet_scripts.lab import Lab
from mininet_scripts.streams import Stream
from mininet_scripts.system import run, wait_until
from tests.e2e.ledger import assert_carried, differences, watch_events

STREAM = Stream("h1", "h2", 5001, 2e4)
OPENFLOW_PORT, OVSDB_PORT = 6653, 6640


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """A folder of NAME.key and NAME.pem. `ca` signs all but `stranger`."""
    folder = tmp_path_factory.mktemp("pki")
    signed = ["-CA", folder / "ca.pem", "-CAkey", folder / "ca.key"]
    signed += ["-addext", "basicConstraints=CA:FALSE"]
    for name in ("ca", "controller", "switch", "api", "stranger"):
        request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN={name}"
        files = ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem"]
        address = ["-addext", "subjectAltName=IP:127.0.0.1"]
        usage = ["-addext", "keyUsage=digitalSignature,keyCertSign"]
        issuer = signed if name in ("controller", "switch") else usage
        run(["openssl", *request.split(), *files, *address, *issuer])
    return folder


def serve_ovsdb_as(lab, pki, name):
    server = lab.ovs.ovsdb_server
    server.argv = [word for word in server.argv if "ssl" not in word and str(pki) not in word]
    server.argv += [
        f"--remote=pssl:{OVSDB_PORT}:127.0.0.1",
        f"--private-key={pki}/{name}.key",
        f"--certificate={pki}/{name}.pem",
        f"--ca-cert={pki}/ca.pem",
    ]
    lab.ovs.restart_ovsdb_server()


@pytest.fixture(scope="module")
def lab(framework, pki):
    settings = {
        "DEFAULT.ofp_ssl_listen_port": OPENFLOW_PORT,
        "DEFAULT.ctl_privkey": pki / "controller.key",
        "DEFAULT.ctl_cert": pki / "controller.pem",
        "DEFAULT.ca_certs": pki / "ca.pem",
        "ovsdb": f"ssl:127.0.0.1:{OVSDB_PORT}",
        "ovsdb_tls_key": pki / "controller.key",
        "ovsdb_tls_cert": pki / "controller.pem",
        "ovsdb_tls_ca": pki / "ca.pem",
        "api_tls_key": pki / "api.key",
        "api_tls_cert": pki / "api.pem",
    }
    network = "line:2,speed=10Mbit,delay=0"
    with Lab(network, controller=False, settings=settings, framework=framework) as lab:
        lab.start_controller(wait=False)
        serve_ovsdb_as(lab, pki, "switch")
        lab.vsctl("set-ssl", pki / "switch.key", pki / "switch.pem", pki / "ca.pem")
        lab.controller.wait_ready()
        for switch in lab.switches:
            lab.vsctl("set-controller", switch, f"ssl:127.0.0.1:{OPENFLOW_PORT}")
        lab.wait_ready(60)
        yield lab


def test_flows_are_admitted_with_tls_on_every_connection(lab):
    assert lab.client.url.startswith("https:")
    streams, events = [replace(STREAM, port=6000 + n) for n in range(60)], watch_events(lab)
    with ThreadPoolExecutor(8) as pool:
        flows = list(pool.map(lambda stream: lab.reserve(stream, 10), streams))
    assert differences(lab) == []
    assert_carried(lab, flows[0], streams[0])
    assert events("switch.lost", "ovsdb.lost") == []


def test_the_api_speaks_no_plain_http_and_clients_check_its_certificate(lab, pki):
    with pytest.raises(Unreachable):
        Client(lab.client.url.replace("https", "http")).health()
    with pytest.raises(Unreachable, match="not trusted"):
        Client(lab.client.url, ca_cert=str(pki / "stranger.pem")).health()
    assert lab.client.health()["ready"]


def openflow_greeting(pki, name):
    context = ssl.create_default_context(cafile=pki / "ca.pem")
    if name:
        context.load_cert_chain(pki / f"{name}.pem", pki / f"{name}.key")
    with socket.create_connection(("127.0.0.1", OPENFLOW_PORT), 10) as plain:
        try:
            with context.wrap_socket(plain, server_hostname="127.0.0.1") as secure:
                return secure.recv(2)
        except (ssl.SSLError, ConnectionError):
            return b""


def test_openflow_greets_only_a_switch_that_the_authority_signed(lab, pki):
    greetings = [openflow_greeting(pki, name) for name in (None, "stranger", "switch")]
    assert greetings == [b"", b"", b"\x04\x00"]


def test_an_ovsdb_server_that_the_authority_did_not_sign_is_not_used(lab, pki):
    def problems():
        return " ".join(lab.client.health()["problems"])

    serve_ovsdb_as(lab, pki, "stranger")
    wait_until(lambda: "certificate verify failed" in problems(), "the server's refusal", 15)
    serve_ovsdb_as(lab, pki, "switch")
    wait_until(lambda: not problems(), "the real server to be used", 15)
    assert_carried(lab, lab.reserve(STREAM, 10), STREAM)
