"""Polling bytes on real Open vSwitch and in the simulator, for the TCP packets of the first 30 s of UNI1."""

import tempfile
from pathlib import Path

from lab.agreement import polling_bytes
from lab.bench.report import header, row
from lab.ovs import open_vswitch
from lab.trace import uni1


def main() -> None:
    packets = [packet for packet in uni1() if packet.protocol == 6 and packet.time < 30]
    header("Scheme", "Open vSwitch", "Simulator", "Difference")
    for scheme in ("per-flow", "poll-all", "mcps", "best"):
        with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs:
            real, simulated = polling_bytes(ovs, Path(folder), packets, scheme)
        row(scheme, real, simulated, f"{simulated / real - 1:+.1%}")
