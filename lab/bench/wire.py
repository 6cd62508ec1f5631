"""The statistics messages on the wire against the floor, and the switches' processor time against poll-all."""

import random
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from lab.bench.report import header, row
from lab.daemon import Daemon, cemon
from lab.floor import over_the_floor
from lab.frames import host, udp
from lab.ovs import Ovs, open_vswitch
from lab.processes import each_second, free_port, main_thread_seconds, wait_for
from lab.routed import take_over, totals

RULES, HOST_PORTS, WARMING, SECONDS = 20_000, 48, 15, 30
# How the cookie of a flow's first rule begins, since that also has the label.
FIRST_RULE = "cookie=0xce7c"


def switch_work(folder: Path, version: str) -> None:
    chance, port, flags = random.Random(3), free_port(), ["--mode", "controller", "--idle-timeout", "900s"]
    frames: list[tuple[int, int, bytes]] = []
    with open_vswitch() as ovs:
        ovs.build([(1, 2)], version, HOST_PORTS)
        with cemon(folder, *flags, "--interval", "1h", port=port) as daemon:
            take_over(ovs, daemon, range(1, HOST_PORTS + 1))
            for batch in range(RULES // 25):
                switch, at = batch % 2 + 1, batch // 2 % HOST_PORTS + 1
                others = (host(3 - switch, chance.randint(1, HOST_PORTS)) for _ in range(25))
                frames += [(switch, at, udp(host(switch, at), it, batch * 25 + n)) for n, it in enumerate(others)]
                ovs.inject(switch, at, [frame for *_, frame in frames[-25:]])
                wait_for(lambda: batch % 3 < 2 or daemon.items("switches")[0]["rules"] > batch * 25 + 20, "rules")  # noqa: B023
        time.sleep(12)
        large_tables(ovs, folder, port, flags, frames)


def large_tables(ovs: Ovs, folder: Path, port: int, flags: list[str], frames: list[tuple[int, int, bytes]]) -> None:
    """Compares the schemes on the rules that are there, while the same tenth of the flows is busy."""
    busy = defaultdict[tuple[int, int], list[bytes]](list)
    for switch, at, frame in frames[::10]:
        busy[switch, at].append(frame)

    def send() -> None:
        for place, own in busy.items():
            ovs.inject(*place, own)

    def books(daemon: Daemon) -> list[float]:
        cost = daemon.get("cost")
        return [main_thread_seconds(ovs.pid), cost["wire"]["polling"] + cost["wire"]["tracking"], cost["wire"]["floor"]]

    spent = {}
    for title, more in (("idle", ["--interval", "1h"]), ("poll-all", ["--scheme", "poll-all"]), ("best", [])):
        with cemon(folder, *flags, *more, port=port) as daemon:
            wait_for(lambda: len(daemon.items("links")) == 2, "adoption")
            each_second(WARMING, send)
            before = books(daemon)
            each_second(SECONDS, send)
            spent[title], polled, floor = (after - first for first, after in zip(before, books(daemon), strict=True))
            if title != "idle":
                time.sleep(2.5)
                first_rules = (it for n in (1, 2) for it in ovs.rules(n, "udp") if FIRST_RULE in it.text)
                is_exact = sum(totals(daemon).values()) == sum(it.packets for it in first_rules)
                work = f"{(spent[title] - spent['idle']) / SECONDS * 1e3:.0f} ms"
                figures = (round(polled / SECONDS), f"{polled / floor:.3f}", work, "yes" if is_exact else "no")
                row(f"1.{ovs.version[1]}", title, daemon.items("switches")[0]["rules"], *figures)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        header("Flows", "Busy", "Statistics messages over the floor")
        for flows in (500, 1000, 2000):
            for title, busy, same in (("all", 1, True), ("the same tenth", 0.1, True), ("a random tenth", 0.1, False)):
                with open_vswitch() as ovs:
                    row(flows, title, f"{over_the_floor(ovs, Path(name), flows, 20, busy, same):.3f}")
        header("OpenFlow", "Scheme", "Rules", "Bytes a round", "Over the floor", "Switches' time a round", "Exact")
        for version in ("10", "13"):
            switch_work(Path(name), version)
