"""This build takes a routed network over from the released program, on Open vSwitch."""

import tempfile
import time
from pathlib import Path

from lab import releases
from lab.bench.report import header, row
from lab.capture import capture
from lab.daemon import cemon
from lab.frames import host, udp
from lab.ovs import LINE, Ovs, open_vswitch
from lab.processes import free_port, wait_for
from lab.routed import FLOW_REMOVED, await_links, open_flows, take_over, totals

FLAGS = ("--mode", "controller", "--idle-timeout", "15s")
OLD, NEW = range(1000, 1020), range(2000, 2020)


def send(ovs: Ovs, flows: range, packets: int) -> None:
    for flow in flows:
        ovs.inject(1, 1, [udp(host(1), host(3), flow)] * packets)


def adopt(folder: Path, ovs: Ovs, version: str) -> None:
    """Each old flow sends 1 and 4 packets before the upgrade, 3 while no controller runs, and 2 after it."""
    ovs.build(LINE, version, patch=False)
    port = free_port()
    with cemon(folder, *FLAGS, port=port, program=releases.build().program) as released:
        take_over(ovs, released)
        open_flows(ovs, released, OLD)
        send(ovs, OLD, 4)
    send(ovs, OLD, 3)
    with capture(folder, port) as wire, cemon(folder, *FLAGS, port=port) as daemon:
        await_links(ovs, daemon)
        send(ovs, OLD, 2)
        wait_for(lambda: set(OLD) <= totals(daemon).keys(), "adoption")
        open_flows(ovs, daemon, NEW)
        wait_for(lambda: not daemon.items("flows"), "end of the flows", 60)
        time.sleep(2)
        ended, left = totals(daemon, "ended"), sum(len(ovs.rules(n, "udp")) for n in ovs.switches)
    exact = sum(ended.get(flow) == sent for flows, sent in ((OLD, 10), (NEW, 1)) for flow in flows)
    removals = sum(message.kind == FLOW_REMOVED for message in wire.messages())
    row(f"1.{version[1]}", len(OLD), len(NEW), exact, removals, left)


def main() -> None:
    header("OpenFlow", "Flows adopted", "New flows", "Exact totals", "Flow-removed messages", "Rules left")
    for version in ("10", "13"):
        with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs:
            adopt(Path(folder), ovs, version)
