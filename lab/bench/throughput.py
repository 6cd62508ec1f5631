"""The whole daemon beside the Open vSwitch that it dumps, and beside os-ken only decoding the same reply."""

import socket
import struct
import tempfile
import time
from pathlib import Path

from lab.bench.report import header, row
from lab.daemon import cemon
from lab.ovs import Ovs, open_vswitch
from lab.processes import ROOT, cpu_seconds, run, wait_for
from lab.scripted import HELLO, REPLY, REQUEST, Switch, match

SECONDS = 20


def dump(ovs: Ovs) -> bytes:
    """The reply to a request for all rules, as it is on the wire."""
    request = struct.pack("!HH4xB3xII20x", 1, 0, 255, 0xFFFFFFFF, 0xFFFFFFFF) + match(b"")
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(ovs.folder / "s1.mgmt"))
        connection.sendall(Switch.message(HELLO, 0) + Switch.message(REQUEST, 1, request))
        stream, parts = connection.makefile("rb"), list[bytes]()
        while not parts or parts[-1][11] & 1:
            head = stream.read(8)
            message = head + stream.read(struct.unpack_from("!H", head, 2)[0] - 8)
            parts += [message] * (head[1] == REPLY)
        return b"".join(parts)


def measure(ovs: Ovs, folder: Path, rules: int) -> None:
    ovs.build([(1, 1)], host_ports=2)
    ends = (
        f"nw_src=10.0.{n % 200}.1,nw_dst=10.1.{n // 200 % 200}.1,tp_src={n % 60_000},tp_dst=9" for n in range(rules)
    )
    ovs.ofctl("add-flows", "s1", "-", stdin="\n".join(f"udp,in_port=1,{it},actions=output:2" for it in ends))
    (folder / "dump").write_bytes(dump(ovs))
    theirs = float(run(ROOT / "target/faucet/bin/python", "-P", ROOT / "lab/decoding.py", folder / "dump"))
    idle = cpu_seconds(ovs.pid)
    time.sleep(5)
    idle = (cpu_seconds(ovs.pid) - idle) / 5
    with cemon(folder, "--scheme", "poll-all") as daemon:
        ovs.attach(daemon.port, service=True)
        wait_for(lambda: daemon.get("status")["active_flows"] == rules, "rules")
        time.sleep(3)

        def books() -> tuple[float, ...]:
            received = daemon.get("cost")["purposes"]
            dumps = (
                sum(received[it]["received_bytes"] for it in ("polling", "tracking")) / (folder / "dump").stat().st_size
            )
            return cpu_seconds(daemon.process.pid), cpu_seconds(ovs.pid), dumps * rules

        before = books()
        time.sleep(SECONDS)
        ours, switch, entries = (after - first for first, after in zip(before, books(), strict=True))
    switch -= idle * SECONDS
    times = (f"{seconds / SECONDS * 1e3:.0f} ms" for seconds in (ours, switch))
    row(rules, *times, f"{ours / switch:.2f}", int(entries / ours), int(theirs), f"{entries / ours / theirs:.0f}")


def main() -> None:
    header("Rules", "CeMon a round", "The switch", "Ratio", "Entries a CPU second", "os-ken", "Ratio")
    for rules in (20_000, 100_000):
        with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs:
            measure(ovs, Path(folder), rules)
