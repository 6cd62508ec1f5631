"""How right the figures from NetFlow and sFlow are, on the first minute of UNI1."""

import statistics
import struct
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from lab.bench.report import header, row
from lab.bridges import along, plain
from lab.daemon import Daemon
from lab.exporters import FIVE_TUPLE, PROTOCOLS, await_ties, collecting, export, number_interfaces
from lab.frames import announcement
from lab.hosts import Host
from lab.ovs import Ovs, open_vswitch
from lab.processes import free_port
from lab.replay import behind, first_minute, replay
from lab.trace import Packet
from lab.traffic import Key, settle, shown, watching

ONE_IN = 100
# A pair is judged if it has more than this share of a link.
LARGE = 0.05
LINKS = ("s1p102", "s2p101", "s2p103", "s3p102")


@dataclass
class Link:
    """Bytes by pair of addresses: as sent, by NetFlow and by sFlow. `squares` has the sums of the frames' squared lengths."""

    counter: int
    sent: Counter[Key]
    squares: Counter[Key]
    recorded: Counter[Key]
    sampled: Counter[Key]

    def errors(self) -> Iterator[tuple[float, float]]:
        """For each large pair: the relative error of its estimate, and the standard deviation that sampling gives it."""
        total = self.sent.total()
        for pair, size in self.sent.items():
            if size > LARGE * total:
                share, own = size / total, self.squares[pair]
                variance = (ONE_IN - 1) * (own * (1 - share) ** 2 + (self.squares.total() - own) * share**2)
                yield self.sampled[pair] / size - 1, variance**0.5 / size


@dataclass
class Minute:
    """Bytes by five-tuple, as sent and by NetFlow."""

    sent: Counter[Key]
    recorded: Counter[Key]
    links: list[Link]


def five_tuple(packet: Packet) -> Key:
    """A switch sees no ports in a later fragment, and reports them as 0."""
    at = 24 if packet.frame[12:14] == b"\x81\x00" else 20
    is_later = int.from_bytes(packet.frame[at : at + 2]) & 0x3FFF
    ports = struct.unpack("!HH", bytes(4) if is_later else packet.ports) if packet.protocol in (6, 17) else (None, None)
    return (packet.src, packet.dst, PROTOCOLS.get(packet.protocol, packet.protocol), *ports)


def way(src: Host, dst: Host) -> list[int]:
    first, last = int(src.interface[1]), int(dst.interface[1])
    return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))


def exported_minute(folder: Path, patch: bool) -> Minute:
    """Plays UNI1 over three bridges, whose NetFlow goes to one CeMon and whose sFlow to another."""
    packets = first_minute()
    with open_vswitch() as ovs:
        hosts = behind(list(plain(ovs, patch).values()), packets)
        number_interfaces(ovs)
        flags = ["--topology", ovs.topology_file()]
        with (
            collecting(folder / "netflow", ovs, *flags) as (first, records),
            collecting(folder / "sflow", ovs, *flags) as (second, samples),
        ):
            export(ovs, "netflow", [records], "engine_type=0 engine_id={n}")
            export(ovs, "sflow", [samples], f"sampling={ONE_IN}")
            await_ties(second, ovs)
            links = play(ovs, packets, hosts, first, second)
            sent = Counter[Key]()
            for packet, _, length in crossing(packets, hosts):
                sent[five_tuple(packet)] += length
            return Minute(sent, shown(first, FIVE_TUPLE), links)


def crossing(packets: Sequence[Packet], hosts: Mapping[str, Host]) -> Iterator[tuple[Packet, list[str], int]]:
    """The packets that are played, each with its links between bridges and its length without a tag."""
    for packet in packets:
        src, dst = hosts[packet.src], hosts[packet.dst]
        if src.interface != dst.interface:
            yield packet, along(way(src, dst), dst)[:-1], packet.length - 4 * (packet.frame[12:14] == b"\x81\x00")


def play(ovs: Ovs, packets: Sequence[Packet], hosts: Mapping[str, Host], *daemons: Daemon) -> list[Link]:
    """The links, as the daemons with the records and with the samples show them."""
    for each in hosts.values():
        each.emit([announcement(each.address)])
        time.sleep(0.002)
    settle()
    before, start = {name: ovs.sent(name).bytes for name in LINKS}, {"from": str(time.time())}
    settle()
    replay(packets, hosts)
    time.sleep(7)
    links = {}
    for name in LINKS:
        recorded, sampled = (shown(it, "src,dst", link=ovs.place(name), **start) for it in daemons)
        links[ovs.place(name)] = Link(ovs.sent(name).bytes - before[name], Counter(), Counter(), recorded, sampled)
    for packet, places, length in crossing(packets, hosts):
        for place in places:
            links[place].sent[packet.src, packet.dst] += length
            links[place].squares[packet.src, packet.dst] += length**2
    return list(links.values())


def beside_the_cache(folder: Path) -> list[Link]:
    packets, port = first_minute(), free_port()
    with open_vswitch() as ovs:
        hosts = behind(list(plain(ovs).values()), packets)
        export(ovs, "sflow", [port], f"sampling={ONE_IN}")
        with watching(folder, ovs, "--collect", port) as daemon:
            return play(ovs, packets, hosts, daemon, daemon)


def accuracy() -> None:
    def sampling(links: Sequence[Link]) -> list[object]:
        errors = [it for link in links for it in link.errors()]
        return [
            f"{min(link.sampled.total() / link.counter for link in links):.2%}",
            f"{sum(abs(error) <= 0.15 for error, _ in errors)} of {len(errors)}",
            f"{sum(2 * statistics.NormalDist(0, it).cdf(0.15) - 1 for _, it in errors):.1f}",
            f"{max(abs(error) for error, _ in errors):.1%}",
        ]

    titles = ["sFlow: least of a link", "Large pairs within 15%", "Expected of samples alone", "Worst"]
    header("Network", "NetFlow: exact five-tuples", "Least of a link", *titles)
    for name, patch in (("Cables", False), ("Patch ports", True)):
        with tempfile.TemporaryDirectory() as folder:
            found = exported_minute(Path(folder), patch)
        exact = sum(found.recorded[key] == size for key, size in found.sent.items())
        least = min(link.recorded.total() / link.counter for link in found.links)
        row(name, f"{exact:,} of {len(found.sent):,}", f"{least:.2%}", *sampling(found.links))
    with tempfile.TemporaryDirectory() as folder:
        row("Patch ports, with --ovs", "", "", *sampling(beside_the_cache(Path(folder))))


def main() -> None:
    accuracy()
