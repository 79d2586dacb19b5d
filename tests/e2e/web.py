"""Shared by the tests of the REST API and its clients."""

import http.client
import json
from typing import NamedTuple

RING = "ring:4,speed=10Mbit,delay=0"
LINE = "line:2,speed=10Mbit,delay=0"
JSON = {"Content-Type": "application/json"}


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


def flow_request(port=5001, dst="10.0.0.2", **fields):
    match = {"ipv4_src": "10.0.0.1", "ipv4_dst": dst, "ip_proto": "udp", "dst_port": port}
    return {"match": match, "rate_bps": 1e5, "burst_bits": 12112, "deadline_s": 0.5, **fields}


def send(method, path, body=None, headers=(), address="127.0.0.1"):
    """One request to the open lab's controller, exactly as given. A dict is sent as JSON."""
    if isinstance(body, dict):
        body, headers = json.dumps(body), JSON | dict(headers)
    connection = http.client.HTTPConnection(address, 8080, timeout=8)
    try:
        connection.request(method, path, body, dict(headers))
        with connection.getresponse() as response:
            return Answer(response.status, response.headers, response.read())
    finally:
        connection.close()
