"""Two scripted switches with a link of steady load, and flows that come and go."""

import time
from contextlib import suppress
from pathlib import Path

from lab.scripted import FLOW_REMOVED, Rule, Switch, addresses

BYTES_A_SECOND = 1_000_000


def link_file(folder: Path) -> Path:
    (folder / "links.csv").write_text("a,a_port,b,b_port\n0x1,2,0x2,2\n")
    return folder / "links.csv"


def steady_switch(dpid: int, start: float) -> Switch:
    """Its link, and on the first switch one rule, have counted steadily since `start`."""
    switch = Switch(dpid, *[Rule(1, extra=addresses("10.0.0.1", "10.0.0.2"), born=start)] * (dpid == 1))

    def count(_: bytes) -> bool:
        total = int((time.monotonic() - start) * BYTES_A_SECOND)
        switch.ports[1].tx_bytes = switch.ports[1].rx_bytes = total
        for rule in switch.rules:
            rule.size, rule.packets = total, total // 1000
        return False

    switch.hook = count
    return switch


def short_flow(number: int) -> bytes:
    """The only message that is ever heard of a flow, which has `number` bytes."""
    hosts = addresses(f"10.1.0.{number % 50}", f"10.2.0.{number >> 16}")
    rule = Rule(number & 0xFFFF, size=number, packets=1, extra=hosts)
    return Switch.message(FLOW_REMOVED, 0, rule.removal())


def end_flows(switch: Switch, numbers: range) -> None:
    with switch.lock, suppress(OSError):
        switch.write(b"".join(map(short_flow, numbers)))


class Talkers:
    """Two switches with a link, over which host `10.0.0.n` sends `rates[n]` bytes a second to 10.0.1.1."""

    def __init__(self, rates: dict[int, int]) -> None:
        self.rates, self.counted = rates, time.monotonic()
        rules = [Rule(n, extra=addresses(f"10.0.0.{n}", "10.0.1.1")) for n in rates]
        self.switches = [Switch(1, *rules), Switch(2)]
        self.switches[1].lock = self.switches[0].lock
        for switch in self.switches:
            switch.hook = self._count

    def _count(self, _: bytes = b"") -> bool:
        near, far = self.switches
        with near.lock:
            before, self.counted = self.counted, time.monotonic()
            for rule in near.rules:
                rule.size += int(self.rates[rule.port] * (self.counted - before))
                rule.packets = rule.size // 1000
            near.ports[1].tx_bytes = far.ports[1].rx_bytes = sum(rule.size for rule in near.rules)
        return False

    def set(self, host: int, rate: int) -> None:
        self._count()
        self.rates[host] = rate

    def connect(self, port: int) -> None:
        for switch in self.switches:
            switch.connect(port)
