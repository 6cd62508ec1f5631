"""A network of Open vSwitch bridges that CeMon routes."""

import time
from collections.abc import Iterable

from lab.daemon import Daemon
from lab.frames import announcement, host
from lab.ovs import Ovs
from lab.processes import wait_for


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
