"""A running `cemon run`, and its API."""

import json
import os
import subprocess
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lab.processes import BUILD, background, free_port, wait_for

CEMON = Path(os.environ.get("CEMON_PROGRAM", BUILD / "cemon"))
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass
class Daemon:
    process: "subprocess.Popen[bytes]"
    port: int
    http: int
    log: Path
    headers: dict[str, str] = field(default_factory=dict)

    def text(self, route: str, method: str = "GET", body: object = None) -> str:
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"} | self.headers
        request = urllib.request.Request(f"http://127.0.0.1:{self.http}{route}", data, headers, method=method)
        with _DIRECT.open(request, timeout=20) as response:
            return str(response.read().decode())

    def get(self, route: str) -> Any:
        return json.loads(self.text(f"/api/v1/{route}"))

    def post(self, route: str, body: object) -> Any:
        return json.loads(self.text(f"/api/v1/{route}", "POST", body))

    def items(self, route: str) -> list[Any]:
        """Every page of a list."""
        items, cursor = [], ""
        while cursor is not None:
            page = self.get(f"{route}{'&' if '?' in route else '?'}limit=10000&cursor={cursor}")
            items += page["items"]
            cursor = page["next"]
        return items

    def faults(self) -> dict[str, int]:
        """How often each fault has happened, on all switches together."""
        faults: dict[str, int] = {}
        for switch in self.items("switches"):
            for name, count in switch["faults"].items():
                faults[name] = faults.get(name, 0) + count
        return faults

    @property
    def address(self) -> str:
        return f"http://127.0.0.1:{self.http}/"

    def is_up(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError(f"cemon has exited: {self.log.read_text()}")
        try:
            return self.text("/healthz") == "ok\n"
        except OSError:
            return False


@contextmanager
def demo(folder: Path, *flags: object) -> Iterator[Daemon]:
    http, log = free_port(), folder / "demo.log"
    with background([CEMON, "demo", "--http", f"127.0.0.1:{http}", *flags], log) as process:
        daemon = Daemon(process, 0, http, log)
        wait_for(lambda: daemon.is_up() and daemon.get("cost")["rounds"] >= 3, "three rounds")
        yield daemon
    if process.returncode != 0:
        raise RuntimeError(f"the demo has exited with {process.returncode}: {log.read_text()}")


@contextmanager
def cemon(
    folder: Path, *flags: object, port: int | None = None, env: dict[str, str] | None = None, program: Path = CEMON
) -> Iterator[Daemon]:
    """Runs the daemon on free ports, or with switches connecting to `port`."""
    port, http, log = port or free_port(), free_port(), folder / "cemon.log"
    command = [program, "run", "--listen", f"127.0.0.1:{port}", "--http", f"127.0.0.1:{http}", *flags]
    with background(command, log, env) as process:
        daemon = Daemon(process, port, http, log)
        wait_for(daemon.is_up, "answer from cemon")
        yield daemon
