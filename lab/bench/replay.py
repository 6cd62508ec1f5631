"""Replays 60 s of UNI1 through Open vSwitch as Abilene, with 5 s polls, once for each scheme and version."""

import struct
import sys
import tempfile
import threading
import time
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lab.agreement import HOST_PORTS, play
from lab.bench.report import header, row, saving
from lab.capture import Message, capture
from lab.daemon import Daemon, cemon
from lab.frames import announcement
from lab.ovs import ABILENE, open_vswitch
from lab.processes import free_port, main_thread_seconds, wait_for
from lab.repetition import round_seconds, tables
from lab.routed import FLOW_REMOVED, await_links
from lab.trace import Packet, uni1

INTERVAL = 5
SERIAL = (1 << 46) - 1


def place(address: str) -> tuple[int, int]:
    number = zlib.crc32(address.encode())
    return number % 11 + 1, number // 11 % HOST_PORTS + 1


@dataclass
class Watcher:
    """Looks at every flow after each round of polls."""

    daemon: Daemon
    falls: int = 0
    peak: int = 0

    def __post_init__(self) -> None:
        self.flows: dict[int, Any] = {}
        self.done = threading.Event()

    def watch(self) -> None:
        while not self.done.wait(2):
            self.look()

    def look(self) -> None:
        flows = self.daemon.items("flows?state=all")
        self.peak = max(self.peak, sum(flow["state"] == "active" for flow in flows))
        for flow in flows:
            self.falls += flow["bytes"] < self.flows.get(flow["id"], flow)["bytes"]
            self.flows[flow["id"]] = flow


def final_counters(messages: list[Message]) -> dict[int, list[tuple[int, int]]]:
    """The packets and bytes in the flow-removed messages of each flow's rules, by the serial number in their cookies."""
    counters = defaultdict(list)
    for message in messages:
        if message.kind == FLOW_REMOVED:
            cookie_at, counters_at = (48, 72) if message.data[0] == 1 else (8, 32)
            serial = struct.unpack_from("!Q", message.data, cookie_at)[0] & SERIAL
            counters[serial].append(struct.unpack_from("!QQ", message.data, counters_at))
    return counters


def measure(packets: list[Packet], version: str, scheme: str) -> dict[str, Any]:
    port = free_port()
    with tempfile.TemporaryDirectory() as name, open_vswitch() as ovs:
        folder = Path(name)
        ovs.build(ABILENE, version, HOST_PORTS)
        flags = ["--mode", "controller", "--interval", f"{INTERVAL}s", "--scheme", scheme]
        with capture(folder, port) as wire, cemon(folder, *flags, port=port) as daemon:
            ovs.attach(port)
            await_links(ovs, daemon)
            time.sleep(0.5)
            for address in sorted({address for packet in packets for address in (packet.src, packet.dst)}):
                ovs.inject(*place(address), [announcement(address)])
                time.sleep(0.002)
            rounds = daemon.get("cost")["rounds"]
            wait_for(lambda: daemon.get("cost")["rounds"] > rounds, "round")
            time.sleep(0.2)
            watcher, before = Watcher(daemon), daemon.get("cost")
            thread = threading.Thread(target=watcher.watch, daemon=True)
            thread.start()
            work = main_thread_seconds(ovs.pid)
            seconds, ended = play(ovs, packets, place), time.time()
            time.sleep(0.5)
            after, work = daemon.get("cost"), main_thread_seconds(ovs.pid) - work
            rules = tables(ovs)
            wait_for(lambda: not daemon.items("flows"), "end of the flows", 40)
            watcher.done.set()
            thread.join()
            watcher.look()
            flows, faults, booked = list(watcher.flows.values()), daemon.faults(), daemon.get("cost")["bytes"]
        messages = wire.messages()
        counters, polled = final_counters(messages), round_seconds(ovs, rules, messages, (ended - INTERVAL, ended))
        hops = [counters[int(flow["cookie"], 16) & SERIAL] for flow in flows]
        for flow, finals in zip(flows, hops, strict=True):
            if (flow["packets"], flow["bytes"]) not in finals:
                print(f"No rule ended with the total of {flow}: {finals}", file=sys.stderr)
        spent = {book: {key: after[book][key] - before[book][key] for key in after[book]} for book in ("wire", "paper")}
        return spent | {
            "checks": [
                f"{seconds:.1f} s",
                len(flows),
                watcher.peak,
                sum((flow["packets"], flow["bytes"]) in finals for flow, finals in zip(flows, hops, strict=True)),
                f"{sum(len(flow['path']) for flow in flows) / len(flows):.2f}",
                f"{sum(map(len, hops)) / len(flows):.2f}",
                f"{work:.1f} s",
                *(f"{seconds * 1e3:.0f} ms" for seconds in polled),
                watcher.falls,
                f"{booked / wire.payload_bytes() - 1:+.3%}",
                ", ".join(f"{count} {name}" for name, count in faults.items()) or "none",
            ]
        }


def main(versions: Sequence[str] = ("10", "13")) -> None:
    packets = [packet for packet in uni1() if packet.time < 60 and not packet.frame[0] & 1]
    print(f"{len(packets):,} packets.")
    planners, results = ("mcps", "best"), {}
    header(
        "OpenFlow",
        "Scheme",
        "Replay",
        "Flows",
        "At most",
        "Equal to a final counter",
        "Hops",
        "Flow-removed messages a flow",
        "The switches' time",
        "Of that, a round's requests",
        "If each segment wakes them",
        "Falls",
        "Books against tshark",
        "Faults",
    )
    for version in versions:
        for scheme in (*planners, "per-flow", "poll-all"):
            results[version, scheme] = measure(packets, version, scheme)
            row(f"1.{version[1]}", scheme, *results[version, scheme]["checks"])
    header("OpenFlow", "Scheme", "Accounting", "Bytes", "Saving over per-flow", "Saving over poll-all")
    for version in versions:
        for scheme in planners:
            compare(version, scheme, *(results[version, name] for name in (scheme, "per-flow", "poll-all")))


def compare(version: str, scheme: str, ours: Any, per_flow: Any, poll_all: Any) -> None:
    def polling(run: Any, book: str) -> float:
        """A run that falls behind has more rounds, so each is scaled to the flows and rounds of ours."""
        return float(run[book]["polling"] * ours[book]["floor"] / run[book]["floor"])

    for title, book, tracked in (("paper's", "paper", 0), ("socket", "wire", 0), ("socket, with tracking", "wire", 1)):
        spent, each = (polling(run, book) + tracked * run[book]["tracking"] for run in (ours, per_flow))
        # A monitor that dumps every table needs no tracking, so none is charged to it.
        row(f"1.{version[1]}", scheme, title, round(spent), saving(spent, each), saving(spent, polling(poll_all, book)))
    if scheme == "best":
        least = ours["wire"]["floor"] + ours["wire"]["tracking"]
        row(
            f"1.{version[1]}", "the floor", "socket, with tracking", least, "", saving(least, polling(poll_all, "wire"))
        )
