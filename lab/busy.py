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
    switch = Switch(dpid, *[Rule(1, extra=addresses("10.0.0.1", "10.0.0.2"))] * (dpid == 1))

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
