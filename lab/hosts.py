"""Hosts on the dummy ports of Open vSwitch, and a record of what they have sent."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from lab.frames import announcement, host, mac, tagged, udp, via
from lab.ovs import Ovs
from lab.processes import wait_for

# A stream cable silently drops what its queue of 100 frames does not hold.
BURST = 80


@dataclass(frozen=True)
class Host:
    """`name` is what a monitor should call it. With `tag`, it is on a trunk and tags its own frames."""

    name: str
    address: str
    interface: str
    ovs: Ovs = field(compare=False, repr=False)
    router: str | None = None
    prefix: int = 24
    tag: int | None = None

    @property
    def mac(self) -> str:
        return mac(self.address).hex(":")

    @cached_property
    def place(self) -> str:
        return self.ovs.place(self.interface)

    def received(self) -> int:
        """How many packets the switch has handed to it."""
        return self.ovs.departed(self.interface)

    def emit(self, frames: Iterable[bytes]) -> None:
        self.ovs.receive(self.interface, [tagged(self.tag, frame) if self.tag else frame for frame in frames])

    def datagram(self, address: str, src_port: int, dst_port: int, length: int) -> bytes:
        """A frame for that address, which goes to the host's router unless the address is in its subnet."""
        frame = udp(self.address, address, src_port, dst_port, length)
        near = ip_address(address) in ip_network(f"{self.address}/{self.prefix}", strict=False)
        return frame if near or not self.router else via(self.router, frame)


def on_port(ovs: Ovs, switch: int, port: int, tag: int | None = None) -> Host:
    """The host on a port of a numbered switch. It has no name but its address."""
    return Host(host(switch, port), host(switch, port), f"s{switch}p{port}", ovs, tag=tag)


def announce(hosts: Iterable[Host]) -> None:
    """Has each host send a gratuitous ARP request, from which switches learn where it is."""
    switches = {}
    for each in hosts:
        each.emit([announcement(each.address)])
        switches[each.ovs.pid] = each.ovs
    for ovs in switches.values():
        ovs.revalidate()


class Conversation(NamedTuple):
    """Packets of one kind. `length` is that of the frame as it entered."""

    src: Host
    dst: Host
    src_port: int
    dst_port: int
    length: int


@dataclass
class Ledger:
    """Sends packets, and counts them."""

    packets: Counter[Conversation] = field(default_factory=Counter)

    def send(
        self,
        src: Host,
        dst: Host,
        count: int,
        length: int = 100,
        ports: tuple[int, int] = (4000, 9),
        address: str | None = None,
        arrives: bool = True,
    ) -> None:
        """Returns once `dst` has all the packets, if they are to arrive. `address` is one that stands for `dst`."""
        frame = src.datagram(address or dst.address, *ports, length)
        self.packets[Conversation(src, dst, *ports, length + 4 * bool(src.tag))] += count
        for start in range(0, count, BURST):
            burst = min(BURST, count - start)
            if arrives:
                deliver(src, dst, [frame] * burst)
            else:
                src.emit([frame] * burst)

    def only(self, wanted: Callable[[Conversation], bool]) -> "Ledger":
        return Ledger(Counter({each: count for each, count in self.packets.items() if wanted(each)}))


def deliver(src: Host, dst: Host, frames: list[bytes]) -> None:
    due = dst.received() + len(frames)
    src.emit(frames)
    wait_for(lambda: dst.received() >= due, f"delivery from {src.name} to {dst.name}")
