"""Injects surges, drops and scans into UNI1, one to a run. The detector was tuned on the first minute only."""

import random
import tempfile
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lab.bench.report import header, row
from lab.frames import udp
from lab.trace import Packet, parse, simulate, uni1, write

RUNS, LASTING, WITHIN = 20, 5, 3
NEWCOMER = "192.0.2.1"


@dataclass
class Injection:
    packets: list[Packet]
    chance: random.Random
    start: float

    def sent(self, offset: float, dst: str, port: int, length: int) -> list[Packet]:
        packet = parse(self.start + offset, udp(NEWCOMER, dst, 40_000, port, length)[:42], length)
        return [packet] if packet else []

    def during(self, packet: Packet) -> bool:
        return 0 <= packet.time - self.start < LASTING

    def surge(self) -> list[Packet]:
        """One new flow, of one to three times the mean load of the whole trace."""
        rate = sum(packet.length for packet in self.packets) / 60 / 1500 * self.chance.uniform(1, 3)
        dst = self.chance.choice(self.packets).dst
        return self.packets + [p for n in range(round(rate * LASTING)) for p in self.sent(n / rate, dst, 9, 1500)]

    def outage(self) -> list[Packet]:
        """All traffic loses 90 to 100% of its packets."""
        kept = self.chance.uniform(0, 0.1)
        return [packet for packet in self.packets if not self.during(packet) or self.chance.random() < kept]

    def silence(self) -> list[Packet]:
        """One of the three busiest /24 sends nothing."""
        sent = Counter[str]()
        for packet in self.packets:
            sent[packet.src.rsplit(".", 1)[0] + "."] += packet.length
        net = self.chance.choice(sent.most_common(3))[0]
        return [packet for packet in self.packets if not (self.during(packet) and packet.src.startswith(net))]

    def scan(self) -> list[Packet]:
        """A host tries 50 to 500 targets a second: the ports of one host, or one port of many."""
        rate, across = self.chance.uniform(50, 500), self.chance.random() < 0.5
        targets = ((f"198.18.{n // 250}.{n % 250 + 1}", 22) if across else ("198.18.0.1", n + 1) for n in range(10**4))
        probes = zip(range(round(rate * LASTING)), targets, strict=False)
        return self.packets + [p for n, target in probes for p in self.sent(n / rate, *target, 64)]


KINDS: list[tuple[str, str, Callable[[Injection], list[Packet]]]] = [
    ("surge", "surge", Injection.surge),
    ("outage", "drop", Injection.outage),
    ("silent subnet", "drop", Injection.silence),
    ("scan", "scan", Injection.scan),
]


def alarms(packets: list[Packet], end: float) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder) / "trace.pcap", sorted(packet for packet in packets if packet.time < end))
        return list(simulate("--trace", path, "--scheme", "best")["runs"][0]["anomalies"])


def is_found(packets: list[Packet], kind: str, inject: Callable[[Injection], list[Packet]], seed: str) -> bool:
    chance = random.Random(seed)
    start = chance.uniform(15, 55)

    def is_it(alarm: Any) -> bool:
        named = kind == "drop" or any(flow["ipv4_src"] == NEWCOMER for flow in alarm["flows"])
        return bool(alarm["kind"] == kind and 0 < alarm["started"] - start <= WITHIN and named)

    return any(map(is_it, alarms(inject(Injection(packets, chance, start)), start + WITHIN + 2)))


def main(start: int = 60) -> None:
    minute = [packet._replace(time=packet.time - start) for packet in uni1() if 0 <= packet.time - start < 60]
    header("Traffic", *(name.capitalize() for name, *_ in KINDS), "All", "Alarms on the untouched minute")
    for protocol, number in (("tcp", 6), ("udp", 17)):
        packets = [packet for packet in minute if packet.protocol == number]
        cases = [
            (packets, kind, inject, f"{start} {protocol} {name} {n}")
            for name, kind, inject in KINDS
            for n in range(RUNS)
        ]
        with ThreadPoolExecutor(2) as pool:
            found = list(pool.map(lambda case: is_found(*case), cases))
        counts = (f"{sum(found[first : first + RUNS])} of {RUNS}" for first in range(0, len(found), RUNS))
        untouched = ", ".join(f"{alarm['kind']} at {alarm['started']:.0f} s" for alarm in alarms(packets, 60))
        row(protocol, *counts, f"{sum(found) / len(found):.0%}", untouched or "none")
