"""This build beside the released program on Open vSwitch: it takes a routed network over, and shares a cluster."""

import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from lab import releases
from lab.bench.report import header, row
from lab.capture import capture
from lab.cluster import RING, SWITCHES, ring_traffic
from lab.daemon import CEMON, Daemon, cemon
from lab.frames import host, udp
from lab.nats import Nats, is_whole, nats, view
from lab.ovs import LINE, Ovs, open_vswitch
from lab.processes import each_second, free_port, wait_for
from lab.routed import FLOW_REMOVED, await_links, open_flows, take_over, totals
from lab.scripted import Switch

FLAGS = ("--mode", "controller", "--idle-timeout", "25s")
OLD, NEW = range(1000, 1010), range(2000, 2010)


def send(ovs: Ovs, flows: range, packets: int) -> None:
    for flow in flows:
        ovs.inject(1, 1, [udp(host(1), host(3), flow)] * packets)


def adopt(folder: Path, ovs: Ovs, version: str) -> None:
    """Each old flow sends 1 and 4 packets before the upgrade, 3 while no controller runs, and 2 after it."""
    ovs.build(LINE, version, patch=False)
    port = free_port()
    with cemon(folder, *FLAGS, port=port, program=releases.released()) as released:
        take_over(ovs, released)
        for flow in OLD:
            send(ovs, range(flow, flow + 1), 1)
            wait_for(partial(ovs.rules, 1, f"udp,tp_src={flow}"), "first rule")
            ovs.revalidate()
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


def share(folder: Path, ovs: Ovs, servers: Nats, first: str) -> None:
    """An instance of each build has all nine switches."""
    ovs.build(RING)
    traffic, programs = ring_traffic(ovs, 2), {"released": releases.released(), "new": CEMON}
    traffic.install()
    with ExitStack() as stack:
        daemons: dict[str, Daemon] = {}
        for name in sorted(programs, key=lambda it: it != first):
            flags = [*servers.flags(), "--instance", name, "--topology", ovs.topology_file()]
            daemons[name] = stack.enter_context(cemon(folder, *flags, program=programs[name]))
            ovs.attach(daemons[name].port, service=True)
            wait_for(lambda: is_whole(list(daemons.values()), SWITCHES), "cluster", 60)
        each_second(10, traffic.send)
        time.sleep(3)
        shares = [len(it["switches"]) for it in view(daemons["new"])["instances"]]
        wrong = sum(len(traffic.miscounted(daemon)) for daemon in daemons.values())
        Switch(99).connect(daemons["released"].port)
        time.sleep(3)
        row(first, " and ".join(map(str, shares)), wrong, ", ".join(daemons["new"].get("traffic")["missing"]))


def main() -> None:
    header("OpenFlow", "Flows adopted", "New flows", "Exact totals", "Flow-removed messages", "Rules left")
    for version in ("10", "13"):
        with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs:
            adopt(Path(folder), ovs, version)
    header("First", "Switches polled", "Wrong totals", "Missing, once the released one has a switch of its own")
    for first in ("released", "new"):
        with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs, nats(Path(folder), 1) as servers:
            share(Path(folder), ovs, servers, first)
