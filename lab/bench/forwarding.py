"""What sFlow and NetFlow cost Open vSwitch, with the settings that CeMon proposes.

Hosts in network namespaces send UDP through one bridge of the user-space datapath, at a rate that it keeps up with.
"""

import statistics
import sys
import time
from contextlib import ExitStack

from lab.bench.report import header, row
from lab.exporters import sender
from lab.namespaces import Kernel
from lab.ovs import Ovs, open_vswitch
from lab.processes import cpu_seconds, run

RATE = 10_000
SECONDS = 10
TURNS = 3
SETTINGS = {
    "None": "",
    "sFlow, 1 in 100": "sflow agent=127.0.0.1 sampling=100 polling=10",
    "NetFlow": "netflow active_timeout=10",
}
# So many packets of each flow are sent, one after another.
SENDER = """
import socket, sys, time
address, rate, seconds, each = sys.argv[1], *map(int, sys.argv[2:])
own, start = socket.socket(type=socket.SOCK_DGRAM), time.monotonic()
for number in range(rate * seconds):
    own.sendto(bytes(1000), (address, 1 + number // each % 60_000))
    if number % 5 == 0:
        time.sleep(max(0, start + number / rate - time.monotonic()))
"""


def measure(ovs: Ovs, inside: str, address: str, each: int) -> tuple[float, float, int]:
    """The switch's processor time for each packet in microseconds, the share that it has forwarded, and its entries."""
    ovs.appctl("revalidator/purge")
    before = cpu_seconds(ovs.pid), ovs.sent("s1-eth2").packets
    run("ip", "netns", "exec", inside, sys.executable, "-c", SENDER, address, RATE, SECONDS, each)
    spent, forwarded = cpu_seconds(ovs.pid) - before[0], ovs.sent("s1-eth2").packets - before[1]
    return spent / (RATE * SECONDS) * 1e6, forwarded / (RATE * SECONDS), len(ovs.cache())


def main() -> None:
    print(run("unshare", "--net", sys.executable, "-m", "lab.bench.forwarding"), end="")


def compare() -> None:
    """Runs in a network namespace of its own."""
    run("ip", "link", "set", "lo", "up")
    header("Export", "New flows a second", "µs a packet", "Over none", "Forwarded", "Entries in the cache")
    with open_vswitch(dummy=False) as ovs, ExitStack() as undo, sender() as collector:
        network = Kernel(ovs, undo)
        ovs.configure("add-br s1 -- set bridge s1 datapath_type=netdev")
        undo.callback(ovs.vsctl, "del-br", "s1")
        src, dst = network.host(1, 1), network.host(1, 2)
        for each in (RATE * SECONDS, 10):
            found = {name: list[tuple[float, float, int]]() for name in SETTINGS}
            for name, settings in list(SETTINGS.items()) * TURNS:
                ovs.configure("clear bridge s1 sflow netflow")
                if settings:
                    target = f'targets="127.0.0.1:{collector.getsockname()[1]}"'
                    ovs.configure(f"-- --id=@e create {settings} {target}", f"set bridge s1 {settings.split()[0]}=@e")
                time.sleep(1)
                found[name].append(measure(ovs, src.name, dst.address, each))
            medians = {
                name: list(map(statistics.median, zip(*all_turns, strict=True))) for name, all_turns in found.items()
            }
            for name, (micros, forwarded, entries) in medians.items():
                ratio = micros / medians["None"][0]
                row(name, RATE // each, f"{micros:.1f}", f"{ratio:.2f}", f"{forwarded:.1%}", int(entries))


if __name__ == "__main__":
    compare()
