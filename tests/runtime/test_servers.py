"""UM-Bridge servers behind a gateway, on loopback."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import hpc_rare
from hpc_rare.models import bridge
from tests.runtime.test_sick_machines import DRAWS, same

KEYS = DRAWS | {"on_failure": "event", "calls": 12}
ANSWERS = {"models": ["forward"], "inputSizes": [1], "outputSizes": [1]}


class Gateway(BaseHTTPRequestHandler):
    """Takes one request at a time. The server's `trouble` may give a status in its place."""

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        self.server.requests += 1
        if (status := self.server.trouble(self.server.requests, self.path) or 200) == "lost":
            return
        self.send_response(status)
        self.end_headers()
        answer = ANSWERS | {"output": body.get("input")} if status == 200 else {"error": "no"}
        self.wfile.write(json.dumps(answer).encode())

    do_GET = do_POST

    def log_message(self, *words):
        pass


@pytest.fixture
def through(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(bridge, "_PAUSES", (0.02, 0.1))
    with HTTPServer(("127.0.0.1", 0), Gateway) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()

        def estimate(trouble, **keys):
            server.requests, server.trouble = 0, trouble
            url = f"http://127.0.0.1:{server.server_port}"
            return hpc_rare.probability(None, 1, umbridge=url, **KEYS | keys)

        yield estimate
        server.shutdown()


def clean():
    return hpc_rare.probability(lambda x: x[0], 1, **KEYS)


@pytest.mark.parametrize("status", [502, 503, 504, "lost"])
@pytest.mark.slow
def test_an_outage_is_waited_out_even_beyond_the_timeout(through, status):
    result = through(lambda n, path: status if n == 2 or 6 < n < 22 else None, timeout=1)
    assert same(result, clean()) and not result.failed_calls


@pytest.mark.parametrize("workers", [None, 2])
def test_a_long_outage_stops_the_run_and_counts_no_crash(through, monkeypatch, tmp_path, workers):
    monkeypatch.setattr(bridge, "_PATIENCE", 0.2)
    with pytest.raises(hpc_rare.RunError, match=r"has not answered.*status 503"):
        through(lambda n, path: 503 if n > 10 else None, out=tmp_path, workers=workers)
    result = through(lambda n, path: None, out=tmp_path)
    assert same(result, clean()) and not result.failed_calls


def test_the_models_own_error_is_a_crash(through):
    assert through(lambda n, path: 500 if n == 7 else None).failed_calls == 1


@pytest.mark.slow
def test_neither_a_queue_nor_a_slow_greeting_counts_toward_the_timeout(through):
    def slowly(n, path):
        time.sleep(1.2 if n == 2 else 0.25 * (path == "/Evaluate"))

    result = through(slowly, workers=4, timeout=0.6)
    assert same(result, clean()) and not result.failed_calls
