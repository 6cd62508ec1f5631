"""The statistics messages on the wire against the floor, and the switches' processor time against poll-all."""

import random
import tempfile
import time
from pathlib import Path

from lab.bench.report import header, row
from lab.daemon import cemon
from lab.floor import over_the_floor
from lab.frames import host, udp
from lab.ovs import open_vswitch
from lab.processes import cpu_seconds, free_port, wait_for
from lab.routed import take_over

RULES, HOST_PORTS, SECONDS = 20_000, 48, 15


def switch_work(folder: Path, version: str) -> None:
    chance, port, flags = random.Random(3), free_port(), ["--mode", "controller", "--idle-timeout", "900s"]
    with open_vswitch() as ovs:
        ovs.build([(1, 2)], version, HOST_PORTS)
        with cemon(folder, *flags, "--interval", "1h", port=port) as daemon:
            take_over(ovs, daemon, range(1, HOST_PORTS + 1))
            for batch in range(RULES // 25):
                switch, at = batch % 2 + 1, batch // 2 % HOST_PORTS + 1
                others = (host(3 - switch, chance.randint(1, HOST_PORTS)) for _ in range(25))
                ovs.inject(switch, at, [udp(host(switch, at), other, batch * 25 + n) for n, other in enumerate(others)])
                wait_for(lambda: batch % 3 < 2 or daemon.items("switches")[0]["rules"] > batch * 25 + 20, "rules")  # noqa: B023
        time.sleep(12)
        spent = {}
        for title, more in (("idle", ["--interval", "1h"]), ("poll-all", ["--scheme", "poll-all"]), ("best", [])):
            with cemon(folder, *flags, *more, port=port) as daemon:
                wait_for(lambda: len(daemon.items("links")) == 2, "adoption")
                time.sleep(4)
                before, bytes_before = cpu_seconds(ovs.pid), daemon.get("cost")["wire"]["polling"]
                time.sleep(SECONDS)
                spent[title] = (cpu_seconds(ovs.pid) - before) / SECONDS
                polled = (daemon.get("cost")["wire"]["polling"] - bytes_before) // SECONDS
                if title != "idle":
                    row(
                        f"1.{version[1]}",
                        title,
                        daemon.items("switches")[0]["rules"],
                        len(daemon.items("plan")),
                        polled,
                        f"{(spent[title] - spent['idle']) * 1e3:.0f} ms",
                    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        header("Flows", "Busy", "Statistics messages over the floor")
        for flows in (500, 1000, 2000):
            for title, busy, same in (("all", 1, True), ("the same tenth", 0.1, True), ("a random tenth", 0.1, False)):
                with open_vswitch() as ovs:
                    row(flows, title, f"{over_the_floor(ovs, Path(name), flows, 20, busy, same):.3f}")
        header("OpenFlow", "Scheme", "Rules", "Requests", "Bytes a round", "Switches' time a round")
        for version in ("10", "13"):
            switch_work(Path(name), version)
