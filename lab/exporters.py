"""Real senders of flow export, which are Open vSwitch and softflowd, and nfdump as a second collector."""

import json
import socket
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from lab.daemon import Daemon, cemon
from lab.ovs import Ovs
from lab.processes import background, free_port, run, wait_for
from lab.trace import Packet, write
from lab.traffic import Key, settle

FIVE_TUPLE = "src,dst,protocol,src_port,dst_port"
PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp"}


def number_interfaces(ovs: Ovs) -> None:
    """Gives each dummy port an index, which a real interface has from the kernel, and which sFlow names it by."""
    names = ovs.vsctl("--bare", "--columns=name", "find", "interface", "type=dummy").split()
    ovs.configure(*(f"set interface {name} options:ifindex={index}" for index, name in enumerate(sorted(names), 500)))


def export(ovs: Ovs, protocol: str, ports: Sequence[int], settings: str = "", switches: Sequence[int] = ()) -> None:
    """Has these bridges, or all, export by `netflow`, `ipfix` or `sflow`. `{n}` in the settings is the bridge's number."""
    usual = {
        "netflow": "active_timeout=1",
        "ipfix": "sampling=1 cache_active_timeout=1 cache_max_flows=10000",
        "sflow": "agent=127.0.0.1 polling=1",
    }
    targets = ",".join(f'"127.0.0.1:{port}"' for port in ports)
    for n in switches or ovs.switches:
        own = f"{usual[protocol]} {settings.format(n=n)}"
        ovs.configure(f"-- --id=@e create {protocol} targets={targets} {own}", f"set bridge s{n} {protocol}=@e")


@contextmanager
def collecting(folder: Path, ovs: Ovs | None = None, *flags: object) -> Iterator[tuple[Daemon, int]]:
    """Runs the daemon with a collector, and yields it with that port. The bridges are attached over TCP."""
    folder.mkdir(exist_ok=True)
    port = free_port()
    with cemon(folder, "--collect", f"127.0.0.1:{port}", *flags) as daemon:
        if ovs:
            attach(ovs, daemon)
        yield daemon, port


def attach(ovs: Ovs, daemon: Daemon) -> None:
    ovs.attach(daemon.port, service=True)
    wait_for(lambda: sum(it["connected"] for it in daemon.items("switches")) == len(ovs.switches), "switches")
    settle()


def exporters(daemon: Daemon) -> list[dict[str, object]]:
    return list(daemon.get("status")["sources"]["export"]["exporters"])


def await_ties(daemon: Daemon, ovs: Ovs) -> None:
    """Waits until sFlow has told of every port, which it does within one period of its counters."""
    wait_for(lambda: sum(bool(it["switch"]) for it in exporters(daemon)) == len(ovs.switches), "sFlow's ports")
    settle()


def softflowd(folder: Path, frames: Iterable[tuple[float, bytes]], *flags: object) -> list[bytes]:
    """The datagrams that softflowd makes of frames, each of which passed so many seconds before now."""
    now = time.time()
    packets = (Packet(now - ago, "", "", 0, b"", frame, len(frame)) for ago, frame in frames)
    capture, datagrams = write(folder / "frames.pcap", packets), []
    with socket.socket(type=socket.SOCK_DGRAM) as collector:
        collector.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        collector.bind(("127.0.0.1", 0))
        target = f"127.0.0.1:{collector.getsockname()[1]}"
        run("softflowd", "-d", "-r", capture, "-n", target, "-c", "none", "-p", folder / "softflowd.pid", *flags)
        with suppress(BlockingIOError):
            while True:
                datagrams.append(collector.recv(1 << 16, socket.MSG_DONTWAIT))
    return datagrams


@contextmanager
def sender(address: str = "127.0.0.1") -> Iterator[socket.socket]:
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.bind((address, 0))
        yield own


def send(own: socket.socket, datagrams: Iterable[bytes], *ports: int) -> None:
    for datagram in datagrams:
        for port in ports:
            own.sendto(datagram, ("127.0.0.1", port))
        time.sleep(0.001)


@contextmanager
def nfcapd(folder: Path) -> Iterator[int]:
    """Yields its port. Its files are complete once it has ended."""
    port, log = free_port(), folder / "nfcapd.log"
    (folder / "flows").mkdir()
    with background(["nfcapd", "-b", "127.0.0.1", "-p", port, "-B", 1 << 22, "-w", folder / "flows"], log):
        wait_for(lambda: "Startup" in log.read_text(), "start of nfcapd")
        yield port


def nfdump(folder: Path, unit: str) -> Counter[Key]:
    """The `packets` or `bytes` of each five-tuple that `nfcapd` has kept, in both directions of a record."""
    sums: Counter[Key] = Counter()
    for it in json.loads(run("nfdump", "-R", folder / "flows", "-o", "json")):
        if "src4_addr" in it:
            ends = [(it[f"{side}4_addr"], it.get(f"{side}_port")) for side in ("src", "dst")]
            for way, ((src, src_port), (dst, dst_port)) in (("in", ends), ("out", ends[::-1])):
                sums[src, dst, PROTOCOLS[it["proto"]], src_port, dst_port] += it.get(f"{way}_{unit}", 0)
    return +sums
