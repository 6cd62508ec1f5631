"""The daemon's time to take the end of many rules that one wider rule covers."""

import socket
import statistics
import tempfile
import time
from pathlib import Path

from lab.bench.report import header, row
from lab.daemon import cemon
from lab.processes import wait_for
from lab.scripted import FLOW_REMOVED, Rule, Switch, addresses, oxm

RUNS = 5


class Covering(Rule):
    """A rule for all packets to the server."""

    def fields(self) -> bytes:
        return oxm(5, b"\x08\x00") + oxm(12, socket.inet_aton("10.9.9.9"))


def seconds_to_remove(folder: Path, count: int) -> float:
    clients = (f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in range(count))
    rules = [Rule(1000, extra=addresses(client, "10.9.9.9")) for client in clients]
    switch = Switch(1, Covering(0), *rules)
    removals = b"".join(Switch.message(FLOW_REMOVED, 0, rule.removal()) for rule in rules)
    with cemon(folder, "--interval", "60s") as daemon:
        switch.connect(daemon.port)
        wait_for(lambda: daemon.get("status")["active_flows"] == count + 1, "rules", 60)
        time.sleep(2)
        del switch.rules[1:]
        start = time.monotonic()
        with switch.lock:
            switch.write(removals)
        while daemon.get("status")["active_flows"] > 1:
            time.sleep(0.002)
        return time.monotonic() - start


def main() -> None:
    header("Rules", f"Time to remove them, median of {RUNS}", "Ratio")
    medians = []
    for count in (8_000, 80_000):
        with tempfile.TemporaryDirectory() as folder:
            medians.append(statistics.median(seconds_to_remove(Path(folder), count) for _ in range(RUNS)))
        row(count, f"{medians[-1] * 1e3:,.0f} ms", f"{medians[-1] / medians[0]:.1f}")
