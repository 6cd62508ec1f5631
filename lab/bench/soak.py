"""Half an hour of flow churn, switches that reconnect, and HTTP clients that ask and never read."""

import socket
import tempfile
import time
from collections import deque
from pathlib import Path

from lab.bench.report import header, row
from lab.load import loaded, megabytes
from lab.processes import cpu_seconds


def stall(port: int, route: str) -> socket.socket:
    client = socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.connect(("127.0.0.1", port))
    client.sendall(f"GET /api/v1/{route} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return client


def main(minutes: int = 30) -> None:
    header("Minute", "Flows ended", "Memory", "Descriptors", "Share of a core", "History", "Connections dropped")
    with tempfile.TemporaryDirectory() as name:
        flags = ["--data-dir", Path(name) / "data", "--history-size", "100MB"]
        with loaded(Path(name), 30, 20_000, *flags, churn=500, reconnects=10) as (daemon, load):
            task = daemon.post("tasks", {"operation": "top", "k": 100})["id"]
            clients, pid, start = deque[socket.socket](), daemon.process.pid, time.monotonic()
            for tick in range(1, minutes * 6 + 1):
                clients.extend(stall(daemon.http, it) for it in ("flows?limit=10000", f"tasks/{task}/stream"))
                while len(clients) > 24:
                    clients.popleft().close()
                time.sleep(max(0, start + tick * 10 - time.monotonic()))
                if tick % 30 == 0 or tick == 6:
                    ended = sum(size["flow_count"] for size in daemon.items("sizes?state=ended"))
                    descriptors, share = len(list(Path(f"/proc/{pid}/fd").iterdir())), cpu_seconds(pid) / tick / 10
                    history = f"{daemon.get('status')['history']['bytes'] / 1e6:.0f} MB"
                    memory, dropped = f"{megabytes(pid):.0f} MB", load.seconds[-1]["dropped"]
                    row(tick // 6, ended, memory, descriptors, f"{share:.0%}", history, dropped)
