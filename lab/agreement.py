"""The same traffic on real Open vSwitch and in the simulator."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from lab import trace
from lab.daemon import cemon
from lab.frames import announcement, mac
from lab.ovs import ABILENE, Ovs
from lab.processes import wait_for
from lab.routed import await_links
from lab.trace import Packet

HOST_PORTS = 4
Place = tuple[int, int]


def play(ovs: Ovs, packets: Sequence[Packet], place: Callable[[str], Place]) -> float:
    """Injects the packets in steps of 20 ms, whole and with the lab's Ethernet addresses. Returns how long that took."""
    steps: dict[int, dict[Place, list[bytes]]] = defaultdict(lambda: defaultdict(list))
    for packet in packets:
        frame = (mac(packet.dst) + mac(packet.src) + packet.frame[12:]).ljust(packet.length, b"\0")
        steps[int(packet.time * 50)][place(packet.src)].append(frame)
    start = time.monotonic()
    for step, ports in steps.items():
        time.sleep(max(0, start + step / 50 - time.monotonic()))
        for (switch, port), frames in ports.items():
            ovs.inject(switch, port, frames)
    return time.monotonic() - start


def polling_bytes(ovs: Ovs, folder: Path, packets: Sequence[Packet], scheme: str) -> tuple[int, int]:
    """On Abilene with 1 s polls, the hosts at the same ports: the bytes on Open vSwitch, and in the simulator."""
    ovs.build(ABILENE, host_ports=HOST_PORTS)
    capture = trace.write(folder / "traffic.pcap", packets)
    result = trace.simulate("--topology", ovs.topology_file(), "--trace", capture, "--scheme", scheme, "--lag", "500ms")
    places = {host: (int(place["switch"], 16), place["port"]) for host, place in result["hosts"].items()}
    [simulated] = result["runs"]
    with cemon(folder, "--mode", "controller", "--scheme", scheme) as daemon:

        def spent_by(rounds: int) -> int:
            wait_for(lambda: daemon.get("cost")["rounds"] >= rounds, "round", 60)
            time.sleep(0.3)
            return int(daemon.get("cost")["purposes"]["polling"]["bytes"])

        ovs.attach(daemon.port)
        await_links(ovs, daemon)
        time.sleep(0.5)
        for host, place in places.items():
            ovs.inject(*place, [announcement(host)])
            time.sleep(0.002)
        first = daemon.get("cost")["rounds"] + 1
        before = spent_by(first)
        wait_for(lambda: daemon.get("cost")["rounds"] > first, "round")
        play(ovs, packets, places.__getitem__)
        return spent_by(first + 1 + len(simulated["intervals"])) - before, simulated["bytes"]
