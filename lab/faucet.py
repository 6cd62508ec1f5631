"""Faucet on three stacked switches with two hosts each, and Gauge beside it."""

import os
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lab.frames import announcement, host, udp
from lab.ovs import LINE, Ovs, link_port
from lab.processes import ROOT, background, free_port, wait_for

PROGRAMS = ROOT / "target/faucet/bin"
HOSTS = [(switch, port) for switch in (1, 2, 3) for port in (1, 2)]


def configuration() -> str:
    lines = ["vlans:", "  office: {vid: 100}", "dps:"]
    for n in (1, 2, 3):
        lines += [
            f"  s{n}:",
            f"    dp_id: {n:#x}",
            "    hardware: Open vSwitch",
            *(["    stack: {priority: 1}"] if n == 1 else []),
        ]
        lines += ["    interfaces:", "      1: {native_vlan: office}"]
        lines += ["      desk: {number: 2, native_vlan: office, description: by the window}"]
        peers = (b if a == n else a for a, b in LINE if n in (a, b))
        lines += [f"      {link_port(peer)}: {{stack: {{dp: s{peer}, port: {link_port(n)}}}}}" for peer in peers]
    return "\n".join(lines) + "\n"


@contextmanager
def _application(name: str, folder: Path, port: int) -> Iterator["subprocess.Popen[bytes]"]:
    prefix = name.upper()
    env = os.environ | {
        f"{prefix}_CONFIG": str(folder / f"{name}.yaml"),
        f"{prefix}_LOG": str(folder / f"{name}.log"),
        f"{prefix}_EXCEPTION_LOG": str(folder / f"{name}-exceptions.log"),
        "FAUCET_PROMETHEUS_ADDR": "127.0.0.1",
        "FAUCET_PROMETHEUS_PORT": str(free_port()),
    }
    listen = ["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", port]
    with background([PROGRAMS / "osken-manager", *listen, f"faucet.{name}"], folder / f"{name}.out", env) as process:
        yield process


@contextmanager
def faucet(ovs: Ovs, folder: Path, patch: bool = False) -> Iterator[Path]:
    """Yields the configuration file, once every switch has learned every host."""
    ovs.build(LINE, host_ports=2, patch=patch)
    (folder / "faucet.yaml").write_text(configuration())
    port = free_port()

    def all_are_learned() -> bool:
        for place in HOSTS:
            ovs.inject(*place, [announcement(host(*place))])
        chatter(ovs)
        time.sleep(0.5)
        return all(ovs.ofctl("dump-flows", f"s{n}").count("dl_dst=02:00:0a") >= len(HOSTS) for n in ovs.switches)

    with _application("faucet", folder, port):
        ovs.attach(port)
        wait_for(all_are_learned, "learning by Faucet", 60)
        yield folder / "faucet.yaml"


@contextmanager
def gauge(ovs: Ovs, folder: Path, metrics: int | None = None) -> Iterator[tuple["subprocess.Popen[bytes]", int]]:
    """Polls ports and tables every second. Yields the process and the port that switches are to call."""
    metrics = metrics or free_port()
    watchers = "".join(
        f"  {kind}: {{type: {kind}, all_dps: true, interval: 1, db: prom}}\n" for kind in ("port_stats", "flow_table")
    )
    store = f"  prom: {{type: prometheus, prometheus_addr: 127.0.0.1, prometheus_port: {metrics}}}\n"
    (folder / "gauge.yaml").write_text(
        f"faucet_configs: [{folder / 'faucet.yaml'}]\nwatchers:\n{watchers}dbs:\n{store}"
    )
    port = free_port()
    with _application("gauge", folder, port) as process:
        yield process, port


def chatter(ovs: Ovs) -> None:
    """Has each host send to each other, a different number of packets for each sender."""
    for count, place in enumerate(HOSTS, 1):
        ovs.inject(*place, [udp(host(*place), host(*other), 5) for other in HOSTS if other != place] * count)
