"""Prometheus's Alertmanager on loopback, and the webhook that it calls."""

import json
import threading
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from typing import Any

from lab.processes import background, wait_for

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def webhook() -> Iterator[tuple[int, list[Any]]]:
    """Yields its port, and the list that gets each alert that it is told of."""
    alerts: list[Any] = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            alerts.extend(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"])
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_: object) -> None:
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_port, alerts
        finally:
            server.shutdown()


def firing(port: int) -> list[Any] | None:
    """The alerts that an Alertmanager has as open, or `None` if it does not answer."""
    try:
        with _DIRECT.open(f"http://127.0.0.1:{port}/api/v2/alerts", timeout=5) as response:
            return list(json.load(response))
    except OSError:
        return None


@contextmanager
def alertmanager(folder: Path, port: int, hook: int) -> Iterator[None]:
    """Runs one that belongs to no cluster, and passes everything to the webhook at once."""
    receiver = {"name": "hook", "webhook_configs": [{"url": f"http://127.0.0.1:{hook}/", "send_resolved": True}]}
    route = {"receiver": "hook", "group_by": ["..."], "group_wait": "0s", "group_interval": "1s"}
    (folder / "alertmanager.yml").write_text(json.dumps({"route": route, "receivers": [receiver]}))
    command = [
        "prometheus-alertmanager",
        f"--config.file={folder}/alertmanager.yml",
        f"--storage.path={folder}/alertmanager",
        f"--web.listen-address=127.0.0.1:{port}",
        "--cluster.listen-address=",
    ]
    with background(command, folder / "alertmanager.log"):
        wait_for(lambda: firing(port) is not None, "Alertmanager")
        yield
