"""The API beyond loopback, with its token and TLS. It listens only in the lab's namespace."""

import socket
import subprocess
from contextlib import ExitStack

import pytest

from dcr_cli.main import main
from dcr_client import ApiError, Client, Unreachable
from mininet_scripts.lab import Lab
from mininet_scripts.system import run
from tests.e2e.web import LINE, flow_request
from tests.mininet_scripts.support import DCR

ADDRESS = "192.0.2.1"
URL = f"https://{ADDRESS}:8080"
TOKEN = "correct-horse-battery"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    files = {name: folder / name for name in ("api_token_file", "api_tls_cert", "api_tls_key")}
    files["api_token_file"].write_text(f"{TOKEN}\n")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=dcr"
    command += f" -addext subjectAltName=IP:127.0.0.1,IP:{ADDRESS}"
    run([*command.split(), "-out", files["api_tls_cert"], "-keyout", files["api_tls_key"]])
    return files


@pytest.fixture(scope="module")
def lab(framework, files):
    with Lab(LINE, framework=framework, settings={"api_host": "0.0.0.0", **files}) as lab:
        run(["ip", "address", "add", ADDRESS, "dev", "lo"])
        yield lab


def test_the_controller_does_not_start_beyond_loopback_without_a_token(lab):
    command = [*DCR, "serve", "--api-host", ADDRESS, "--api-port", "8081"]
    refusal = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert refusal.returncode == 2
    assert "needs a token" in refusal.stderr


@pytest.mark.parametrize("token", [None, TOKEN[:-1], TOKEN + "x"])
def test_every_route_needs_the_token(lab, monkeypatch, token):
    monkeypatch.delenv("DCR_TOKEN")
    stranger = Client(URL, token=token)
    paths = stranger.request("GET", "/openapi.json")["paths"]
    assert "/metrics" in paths
    for path, methods in paths.items():
        for method in methods:
            with pytest.raises(ApiError) as refusal:
                stranger.request(method.upper(), path.replace("{id}", "1"), flow_request())
            assert refusal.value.status == 401
    assert lab.client.flows() == []


def test_the_client_and_the_command_work_with_the_token(lab, files, monkeypatch, capsys):
    client = Client(URL, token=TOKEN)
    flow = client.add_flow(**flow_request(name="far"))
    assert next(e for e in client.follow_events() if e["flow_id"])["flow_id"] == flow["id"]
    monkeypatch.delenv("DCR_TOKEN")
    assert main(["flows", "remove", "far", "--api", URL]) == 1
    assert "DCR_TOKEN" in capsys.readouterr().err
    assert main(["flows", "remove", "far", "--token-file", str(files["api_token_file"])]) == 0
    assert client.flows() == []


def test_an_unknown_certificate_is_not_trusted(lab, monkeypatch):
    monkeypatch.delenv("DCR_CA_CERT")
    with pytest.raises(Unreachable, match=r"not trusted.*DCR_CA_CERT"):
        Client(URL).health()


def test_clients_that_never_finish_their_handshake_hold_nobody_up(lab):
    with pytest.raises(Unreachable):
        Client(f"http://{ADDRESS}:8080").health()
    with ExitStack() as stack:
        for _ in range(600):
            stack.enter_context(socket.create_connection((ADDRESS, 8080))).sendall(b"\x16\x03")
        assert Client(URL, timeout_s=8).health()["ready"]  # Before any of them times out.
    assert "Traceback" not in lab.controller.log()
    assert TOKEN not in lab.controller.log()
