"""Mininet: a ring of four switches with a host on each. Prints what it measured as JSON.

Run it in a network namespace of its own: `unshare --net python -m lab.ring VERSION FOLDER`.
"""

import json
import os
import sys
import time
from pathlib import Path
from typing import Any

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from lab.daemon import Daemon, cemon
from lab.ovs import SQUARE, open_vswitch
from lab.processes import run, wait_for


def readings(daemon: Daemon, seconds: int) -> dict[str, Any]:
    """The path of the fastest flow, and each second its rate and that of each link on the path."""
    flow_rates, link_rates = [], []
    for _ in range(seconds):
        time.sleep(1)
        flow = daemon.get("top?by=bps&limit=1")["items"][0]
        hops = set(zip(flow["path"], flow["path"][1:], strict=False))
        flow_rates.append(flow["bps"])
        link_rates.append(
            [link["bps"] for link in daemon.items("links") if (link["src"]["dpid"], link["dst"]["dpid"]) in hops]
        )
    return {"id": flow["id"], "path": [int(dpid, 16) for dpid in flow["path"]], "flow": flow_rates, "links": link_rates}


def measure(net: Any, daemon: Daemon) -> dict[str, Any]:
    wait_for(lambda: len(daemon.items("links")) == 8, "links")
    first, third = net["h1"], net["h3"]
    result = {
        "ping_loss": net.pingAll(timeout="3"),
        "ipv6": " 0% packet loss" in first.cmd("ping -6 -c 3 -i 0.2 -W 3 fd00::3"),
    }
    result["large_ping"] = " 0% packet loss" in first.cmd(f"ping -c 2 -i 0.2 -W 3 -s 4000 {third.IP()}")
    server = third.popen(["iperf3", "--server", "--one-off"])
    time.sleep(0.5)
    client = first.popen(
        ["iperf3", "--client", third.IP(), "--udp", "--bitrate", "20M", "--length", "1400", "--time", "60"]
    )
    try:
        time.sleep(3)
        result["before"] = readings(daemon, 5)
        net.configLinkStatus(*(f"s{switch}" for switch in result["before"]["path"][:2]), "down")
        time.sleep(3)
        result["after"] = readings(daemon, 5)
    finally:
        for process in (client, server):
            process.kill()
            process.wait()
    return result | {"faults": daemon.faults()}


def main(version: str, folder: Path) -> None:
    run("ip", "link", "set", "lo", "up")
    with open_vswitch(dummy=False) as ovs, cemon(folder, "--mode", "controller") as daemon:
        os.environ.update(ovs.env)
        # Mininet would otherwise raise limits of the whole machine.
        Mininet.inited = True
        net = Mininet(build=False, controller=None)
        try:
            net.addController(RemoteController("c0", ip="127.0.0.1", port=daemon.port))
            for n in range(1, 5):
                net.addLink(
                    net.addHost(f"h{n}"),
                    net.addSwitch(f"s{n}", cls=OVSSwitch, datapath="user", protocols=f"OpenFlow{version}"),
                )
            for a, b in SQUARE:
                net.addLink(f"s{a}", f"s{b}")
            net.start()
            for n, node in enumerate(net.hosts, 1):
                node.cmd(f"ethtool -K h{n}-eth0 tx off; ip address add fd00::{n}/64 dev h{n}-eth0 nodad")
            print(json.dumps(measure(net, daemon)))
        finally:
            net.stop()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
