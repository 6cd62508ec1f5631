"""Networks on the kernel datapath, whose hosts are network namespaces. They are built inside `lab.guest`."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from lab.frames import host, mac
from lab.hosts import Host
from lab.ovs import LINE, Ovs, link_port, open_vswitch
from lab.processes import background, run, wait_for

SERVICE = "10.0.9.9"
NEAR, FAR = "198.51.100.1", "198.51.100.2"


def _ip(*steps: str, inside: str | None = None) -> None:
    run("ip", *(["-netns", inside] if inside else []), "-batch", "-", stdin="\n".join(steps))


@dataclass
class Kernel:
    """Each host is the namespace of its name, with the one interface `eth0`. `sent` has bytes by pair of hosts."""

    ovs: Ovs
    undo: ExitStack
    hosts: list[Host] = field(default_factory=list)
    sent: Counter[tuple[Host, Host]] = field(default_factory=Counter)

    def bridge(self, n: int) -> None:
        self.ovs.configure(f"add-br s{n} -- set bridge s{n} other-config:datapath-id={n:016x}")
        self.undo.callback(self.ovs.vsctl, "del-br", f"s{n}")

    def plug(self, switch: int, port: int, interface: str, settings: str = "") -> None:
        self.ovs.configure(
            f"add-port s{switch} {interface}", f"set interface {interface} ofport_request={port} {settings}"
        )

    def veth(self, near: str, far: str, inside: str | None = None) -> None:
        """A pair of interfaces. The far one stays down if it goes into a namespace."""
        _ip(
            f"link add {near} up type veth peer name {far}" + (f" netns {inside}" if inside else f"\nlink set {far} up")
        )
        self.undo.callback(_ip, f"link delete {near}")

    def namespace(self, name: str) -> None:
        _ip(f"netns add {name}")
        self.undo.callback(_ip, f"netns delete {name}")

    def host(self, switch: int, port: int) -> Host:
        """A host that the database names, on a port that is called as Mininet would call it."""
        new = Host(f"h{switch}{port}", host(switch, port), f"s{switch}-eth{port}", self.ovs)
        self.namespace(new.name)
        self.veth(new.interface, "eth0", inside=new.name)
        self.plug(switch, port, new.interface, f"external_ids:iface-id={new.name}")
        return self.start(new)

    def start(self, new: Host) -> Host:
        """Brings a host up. It and the others know each other's Ethernet addresses, so they send nothing but TCP."""
        known = (_neighbour(other.address) for other in self.hosts)
        up = f"link set eth0 address {new.mac} mtu 1400 up"
        _ip(up, f"address add {new.address}/16 dev eth0", *known, inside=new.name)
        for other in self.hosts:
            _ip(_neighbour(new.address), inside=other.name)
        self.hosts.append(new)
        return new

    def transfer(self, client: Host, server: Host, size: int, address: str | None = None) -> None:
        """Sends that many bytes over TCP, and books both directions by the counters of the client's interface."""
        before = _counters(client)
        log = self.ovs.folder / "iperf.log"
        log.write_text("")
        serve = ["ip", "netns", "exec", server.name, "iperf3", "--server", "-4", "--one-off", "--forceflush"]
        with background(serve, log) as process:
            wait_for(lambda: "listening" in log.read_text(), "server", 60)
            call = ["iperf3", "--client", address or server.address, "--bytes", size, "--connect-timeout", 30_000]
            run("ip", "netns", "exec", client.name, *call)
            process.wait(60)
        wait_for(lambda: not _has_connections(client) and not _has_connections(server), "end of the connections", 60)
        after = _counters(client)
        self.sent[client, server] += after["tx"]["bytes"] - before["tx"]["bytes"]
        self.sent[server, client] += after["rx"]["bytes"] - before["rx"]["bytes"]


def _neighbour(address: str) -> str:
    return f"neighbour add {address} lladdr {mac(address).hex(':')} dev eth0"


def _counters(end: Host) -> Any:
    return json.loads(run("ip", "-netns", end.name, "-json", "-statistics", "link", "show", "eth0"))[0]["stats64"]


def _has_connections(end: Host) -> bool:
    return bool(run("ss", "--net", end.name, "--tcp", "--no-header", "exclude", "time-wait"))


@contextmanager
def kernel_datapath() -> Iterator[Kernel]:
    if "CEMON_GUEST" not in os.environ:
        raise RuntimeError("these networks would change this machine's own: run them with `python -m lab.guest`")
    with open_vswitch(dummy=False, kernel=True) as ovs, ExitStack() as undo:
        yield Kernel(ovs, undo)


def veth_line(net: Kernel) -> list[Host]:
    """Three learning bridges that veth pairs join. Returns two hosts on the first, and one on the last."""
    for n in (1, 2, 3):
        net.bridge(n)
    for a, b in LINE:
        near, far = f"s{a}-eth{link_port(b)}", f"s{b}-eth{link_port(a)}"
        net.veth(near, far)
        net.plug(a, link_port(b), near)
        net.plug(b, link_port(a), far)
    return [net.host(1, 1), net.host(1, 2), net.host(3, 1)]


def tunnel(net: Kernel, bridged: bool) -> list[Host]:
    """A host on switch 1, and one behind its Geneve port, `overlay`, at whose far end is Linux's own Geneve.

    The tunnel runs over the veth `underlay`. With `bridged` that is port 1 of switch 2, which holds the address.
    """
    far = Host("far", host(7), "overlay", net.ovs)
    net.bridge(1)
    net.plug(1, 7, far.interface, f"type=geneve options:remote_ip={FAR} options:key=7")
    net.namespace(far.name)
    net.veth("underlay", "wire", inside=far.name)
    if bridged:
        net.bridge(2)
        net.plug(2, 1, "underlay")
    holder = "s2" if bridged else "underlay"
    _ip(f"address add {NEAR}/24 dev {holder}", f"link set {holder} up")
    overlay = f"link add eth0 type geneve id 7 remote {NEAR}"
    _ip(f"address add {FAR}/24 dev wire", "link set wire up", overlay, inside=far.name)
    return [net.host(1, 1), net.start(far)]


def translated(net: Kernel) -> list[Host]:
    """Two clients and a server. Rules track their connections, and give the server the service's address."""
    net.bridge(1)
    *clients, server = hosts = [net.host(1, port) for port in (1, 2, 3)]
    rules = [
        "table=0,priority=1,actions=drop",
        "table=0,priority=2,ip,actions=ct(table=1,zone=5,nat)",
        f"table=1,ip,ct_state=+new,nw_dst={SERVICE},actions=ct(commit,table=2,zone=5,nat(dst={server.address}))",
        "table=1,ip,ct_state=-new+est,actions=goto_table:2",
        f"table=2,ip,nw_dst={server.address},actions=mod_dl_dst:{server.mac},output:3",
    ]
    for port, client in enumerate(clients, 1):
        _ip(_neighbour(SERVICE), inside=client.name)
        rules.append(f"table=2,ip,nw_dst={client.address},actions=output:{port}")
    net.ovs.ofctl("replace-flows", "s1", "-", stdin="\n".join(rules))
    return hosts
