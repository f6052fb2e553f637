"""The check of an agency's Prefect server, against a stand-in on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import prefect
import pytest
from packaging.version import Version
from prefect.settings import PREFECT_API_URL, temporary_settings

from roadrisk.flows.orchestration.server import prefect_server
from roadrisk.flows.process.console import log
from roadrisk.schemas.errors import SurroundingsError

OURS = Version(prefect.__version__)


@pytest.fixture
def join(monkeypatch):
    """Joins a server that gives this version, or None to refuse the question, and returns the warnings."""
    token = {"token": "t", "client": "c", "expiration": "2100-01-01T00:00:00Z"}
    answers = {"/api/flows/filter": [], "/api/csrf-token": token}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            answer = answers.get(self.path.partition("?")[0])
            self.send_response(404 if answer is None else 200)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/api"
        monkeypatch.setattr("os.environ", {"PREFECT_API_URL": url, "no_proxy": "127.0.0.1"})
        monkeypatch.setattr(log, "handlers", [])

        def joined(version, scheduler):
            answers["/api/admin/version"] = version
            with temporary_settings({PREFECT_API_URL: url}), prefect_server(scheduler) as wait:
                return wait()

        yield joined
        server.shutdown()


@pytest.mark.parametrize("version", [str(OURS), f"{OURS.major}.{OURS.minor + 10}.0", None, "unknown"])
def test_a_server_that_is_new_enough_or_keeps_its_version_to_itself_gets_no_warning(join, version):
    assert join(version, scheduler=True) == []


@pytest.mark.parametrize(("version", "scheduler"), [("3.4.25", False), (f"{OURS}rc1", True)])
def test_an_older_server_that_may_do_gets_a_warning_with_the_remedy(join, version, scheduler):
    (warning,) = join(version, scheduler)
    assert (warning.level, warning.code) == ("warning", "prefect_server_old")
    assert version in warning.message and f"Use a server of version {OURS}" in warning.message


@pytest.mark.parametrize(("version", "scheduler"), [("3.4.25", True), ("2.20.1", False), ("4.0.0", False)])
def test_a_server_that_will_not_do_is_status_6_with_the_remedy(join, version, scheduler):
    with pytest.raises(SurroundingsError) as refusal:
        join(version, scheduler)
    assert refusal.value.exit_status == 6
    assert version in refusal.value.cause and str(OURS) in refusal.value.remedy
