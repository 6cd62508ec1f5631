"""A trace played between the hosts of a network, at its own pace and without loss."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import cycle, groupby

from lab.frames import mac, untagged
from lab.hosts import BURST, Host
from lab.ovn import Ovn
from lab.ovs import Ovs
from lab.trace import Packet, uni1

STEP = 0.02
BATCH = BURST // 2
# Between which two times a pair sent how many bytes.
Sending = tuple[float, float, tuple[Host, Host], int]


def first_minute() -> list[Packet]:
    return [packet for packet in uni1() if packet.time < 60]


def _addresses(packets: Sequence[Packet]) -> list[str]:
    return sorted({address for packet in packets for address in (packet.src, packet.dst)})


def behind(ports: Sequence[Host], packets: Sequence[Packet]) -> dict[str, Host]:
    """A host for each address of the trace. They are dealt out to the ports of these hosts."""
    places = zip(_addresses(packets), cycle(ports))
    return {address: Host(address, address, port.interface, port.ovs) for address, port in places}


def inside(vms: Sequence[Host], packets: Sequence[Packet]) -> dict[str, Host]:
    """Deals the addresses of the trace out to these machines, which send for them."""
    return dict(zip(_addresses(packets), cycle(vms)))


class Queue:
    """The frames on their way to an interface. It holds their sender back while there is no room for more."""

    def __init__(self, ovs: Ovs, interface: str) -> None:
        self.ovs, self.interface = ovs, interface
        self.entered = self.arrived = ovs.arrived(interface)

    def admit(self, frames: int) -> None:
        self.entered += frames
        deadline = time.monotonic() + 20
        while self.entered - self.arrived > BURST:
            self.arrived = self.ovs.arrived(self.interface)
            if time.monotonic() > deadline:
                raise TimeoutError(f"{self.entered - frames - self.arrived} frames have not reached {self.interface}")


def replay(
    packets: Sequence[Packet], hosts: Mapping[str, Host], ovn: Ovn | None = None, log: list[Sending] | None = None
) -> Counter[tuple[Host, Host]]:
    """Returns the bytes that each pair has sent. `log` gets them step by step.

    Frames have their whole length, their hosts' Ethernet addresses and no VLAN tag. Those between two hosts behind one
    port are left out, since no switch would see them.
    """
    cables = {ovn.hypervisors[n].pid: Queue(ovn.hypervisors[3 - n], "wire") for n in (1, 2)} if ovn else {}
    switches = {each.interface: each.ovs for each in hosts.values()}
    ports = {interface: Queue(ovs, interface) for interface, ovs in switches.items()}
    sent: Counter[tuple[Host, Host]] = Counter()
    start = time.monotonic()
    for step, due in groupby(packets, lambda packet: int(packet.time / STEP)):
        waiting, sizes = defaultdict(list), Counter[tuple[Host, Host]]()
        for packet in due:
            src, dst = hosts[packet.src], hosts[packet.dst]
            if src.interface != dst.interface:
                frame = untagged((mac(dst.address) + mac(src.address) + packet.frame[12:]).ljust(packet.length, b"\0"))
                waiting[src, src.ovs is not dst.ovs].append(frame)
                sizes[src, dst] += len(frame)
        time.sleep(max(0, start + step * STEP - time.monotonic()))
        begun = time.time()
        for (src, crosses), frames in waiting.items():
            for at in range(0, len(frames), BATCH):
                batch = frames[at : at + BATCH]
                ports[src.interface].admit(len(batch))
                if crosses:
                    cables[src.ovs.pid].admit(len(batch))
                src.emit(batch)
        sent.update(sizes)
        if log is not None:
            log += ((begun, time.time(), pair, size) for pair, size in sizes.items())
    return sent
