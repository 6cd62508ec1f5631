"""CeMon and Gauge side by side on Faucet's three stacked switches, both polling every second."""

import tempfile
import time
from pathlib import Path

from lab.bench.report import header, row
from lab.capture import capture
from lab.daemon import cemon
from lab.faucet import chatter, faucet, gauge
from lab.ovs import open_vswitch
from lab.processes import cpu_seconds

SECONDS = 30


def main() -> None:
    with tempfile.TemporaryDirectory() as name, open_vswitch() as ovs, faucet(ovs, folder := Path(name)) as topology:
        daemon_and_gauge = cemon(folder, "--topology", topology), gauge(ovs, folder)
        with daemon_and_gauge[0] as daemon, daemon_and_gauge[1] as (peer, port):
            with capture(folder, daemon.port) as ours, capture(folder, port) as theirs:
                ovs.attach(daemon.port, service=True)
                ovs.attach(port, service=True)
                time.sleep(8)
                pids, begun = (daemon.process.pid, peer.pid), time.time()
                before = [cpu_seconds(pid) for pid in pids]
                for _ in range(SECONDS):
                    chatter(ovs)
                    time.sleep(1)
                used, seconds = (
                    [cpu_seconds(pid) - was for pid, was in zip(pids, before, strict=True)],
                    time.time() - begun,
                )
            print(
                f"{sum(switch['rules'] for switch in daemon.items('switches'))} rules in {len(daemon.items('flows'))} flows."
            )
        header("Monitor", "Bytes a second", "Processor time a second")
        for title, wire, cpu in zip(("CeMon", "Gauge"), (ours, theirs), used, strict=True):
            spent = sum(len(message.data) for message in wire.messages() if 0 <= message.time - begun < seconds)
            row(title, round(spent / seconds), f"{cpu / seconds * 1e3:.1f} ms")
