"""A network of Open vSwitch bridges that CeMon routes."""

import time
from collections.abc import Iterable, Sequence
from functools import partial

from lab.daemon import Daemon
from lab.frames import announcement, host, udp
from lab.ovs import Ovs
from lab.processes import wait_for

FLOW_REMOVED = 11


def await_links(ovs: Ovs, daemon: Daemon) -> None:
    wait_for(lambda: sum(switch["connected"] for switch in daemon.items("switches")) == len(ovs.switches), "switches")
    wait_for(lambda: len(daemon.items("links")) == 2 * len(ovs.links), "links")


def take_over(ovs: Ovs, daemon: Daemon, ports: Iterable[int] = (1,)) -> None:
    """Attaches the controller, and has a host on each of these ports of each switch announce itself."""
    ovs.attach(daemon.port)
    await_links(ovs, daemon)
    for port in ports:
        for switch in ovs.switches:
            ovs.inject(switch, port, [announcement(host(switch, port))])
    time.sleep(0.7)


def totals(daemon: Daemon, state: str = "all") -> dict[int, int]:
    """The packets of each UDP flow, by its source port."""
    flows = (flow for flow in daemon.items(f"flows?state={state}") if "udp_src" in flow["match"])
    return {flow["match"]["udp_src"]: flow["packets"] for flow in flows}


def open_flows(ovs: Ovs, daemon: Daemon, ports: Sequence[int]) -> None:
    """Opens a flow from the host on switch 1 to that on switch 3 for each source port, one after the other."""
    for port in ports:
        ovs.inject(1, 1, [udp(host(1), host(3), port)])
        wait_for(partial(ovs.rules, 1, f"udp,tp_src={port}"), "first rule")
    wait_for(lambda: dict.fromkeys(ports, 1).items() <= totals(daemon).items(), "first packets")
