"""Networks of bridges with no controller: plain ones, VLANs, a bond, and loops."""

import time
from collections.abc import Mapping, Sequence
from itertools import pairwise

from lab.hosts import Host, announce, on_port
from lab.ovs import LINE, SQUARE, Links, Ovs, link_port
from lab.processes import wait_for

Hosts = dict[tuple[int, int], Host]


def _build(ovs: Ovs, links: Links, patch: bool) -> Hosts:
    """Switches that do not forward yet, each with hosts on ports 1 and 2. The keys are switch and port."""
    ovs.build(links, host_ports=2, patch=patch)
    return {(n, port): on_port(ovs, n, port) for n in ovs.switches for port in (1, 2)}


def _start_learning(ovs: Ovs) -> None:
    """Gives each bridge the settings of a new one, and with them the one rule NORMAL."""
    ovs.configure(*(f"clear bridge s{n} fail_mode protocols" for n in ovs.switches))


def plain(ovs: Ovs, patch: bool = True) -> Hosts:
    """Three learning bridges in a line. Without `patch`, cables join them, of which the database says nothing."""
    hosts = _build(ovs, LINE, patch)
    _start_learning(ovs)
    return hosts


def vlans(ovs: Ovs) -> Hosts:
    """The line with trunks between its switches. Ports 1 are in VLAN 10 and ports 2 in VLAN 20.

    Ports 3 of the two outer switches are trunks too, with hosts that tag for VLAN 20.
    """
    hosts = _build(ovs, LINE, patch=True)
    ovs.configure(
        *(f"set port {each.interface} tag={10 * port}" for (_, port), each in hosts.items()),
        *(f"set port s{a}p{link_port(b)} trunks=10,20" for link in LINE for a, b in (link, link[::-1])),
        *(f"add-port s{n} s{n}p3 trunks=10,20 -- set interface s{n}p3 type=dummy ofport_request=3" for n in (1, 3)),
    )
    _start_learning(ovs)
    return hosts | {(n, 3): on_port(ovs, n, 3, tag=20) for n in (1, 3)}


def members(switch: int) -> list[str]:
    """The interfaces of that switch's end of the bond."""
    return [f"s{switch}p{port}" for port in (11, 12)]


def bonded(ovs: Ovs, mode: str) -> Hosts:
    """Two learning bridges, and between them two cables under LACP. The ends are `bond1` and `bond2`."""
    hosts = _build(ovs, [(1, 1), (2, 2)], patch=False)
    for n, end in ((1, "pstream=p"), (2, "stream=")):
        settings = f"bond_mode={mode} lacp=active other_config:bond-rebalance-interval=0"
        cables = (
            f"set interface {name} type=dummy ofport_request={port} options:{end}unix:{ovs.folder}/member{port}"
            for port, name in enumerate(members(n), 11)
        )
        ovs.configure(f"add-bond s{n} bond{n} {' '.join(members(n))} {settings}", *cables)
    _start_learning(ovs)
    wait_for(lambda: ovs.appctl("bond/show").count(": enabled") == 4, "agreement by LACP", 60)
    return hosts


def spanning_tree(ovs: Ovs, patch: bool) -> Hosts:
    """A square of learning bridges whose root is switch 1, so that the link from 3 to 4 is blocked.

    Cables run RSTP. Patch ports run STP, because Open vSwitch 3.1 aborts when RSTP sends through one.
    """
    hosts, protocol = _build(ovs, SQUARE, patch), "stp" if patch else "rstp"
    edge = "stp-enable=false" if patch else "rstp-port-admin-edge=true"
    settings = f"{protocol}_enable=true other_config:stp-forward-delay=4 other_config:stp-max-age=6"
    ovs.configure(
        *(f"set port {each.interface} other_config:{edge}" for each in hosts.values()),
        *(f"set bridge s{n} {settings} other_config:{protocol}-priority={4096 * n}" for n in ovs.switches),
    )

    def stopped() -> set[str]:
        rows = (line.lower().split() for line in ovs.appctl(f"{protocol}/show").splitlines())
        return {row[0] for row in rows if {"discarding", "blocking", "listening", "learning"} & set(row)}

    def remembers() -> bool:
        """For a while after the tree has changed, each hello makes the bridges forget their hosts."""
        announce(hosts.values())
        time.sleep(2.5)
        return all(each.mac in ovs.appctl("fdb/show", f"s{n}") for n in ovs.switches for each in hosts.values())

    wait_for(lambda: stopped() == {f"s3p{link_port(4)}"}, "spanning tree", 60)
    _start_learning(ovs)
    wait_for(remembers, "end of the topology change", 60)
    return hosts


def steered(ovs: Ovs, ways: Mapping[tuple[int, int], Sequence[int]]) -> Hosts:
    """A square of patch ports. Rules take the frames for each of these hosts along the switches given for it."""
    hosts = _build(ovs, SQUARE, patch=True)
    for (switch, port), way in ways.items():
        steer(ovs, f"dl_dst={hosts[switch, port].mac}", way, port)
    return hosts


def steer(ovs: Ovs, match: str, way: Sequence[int], port: int) -> None:
    """Adds the rules that take what matches along these switches, and out of that port of the last."""
    exits = [(near, link_port(far)) for near, far in pairwise(way)] + [(way[-1], port)]
    for switch, out in reversed(exits):
        ovs.ofctl("add-flow", f"s{switch}", f"{match},actions=output:{out}")
    ovs.revalidate()


def along(way: Sequence[int], dst: Host) -> list[str]:
    """The ports by which a packet leaves these switches on its way to a host, as CeMon's API spells them."""
    return [f"{near:016x}:{link_port(far)}" for near, far in pairwise(way)] + [dst.place]
