"""NATS servers with JetStream on loopback, and daemons that are joined through them."""

import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lab.daemon import Daemon, cemon
from lab.ovs import Ovs
from lab.processes import background, free_port, wait_for


@dataclass
class Nats:
    folder: Path
    stack: ExitStack
    ports: list[tuple[int, int]]
    settings: str
    processes: dict[int, "subprocess.Popen[bytes]"] = field(default_factory=dict)
    domain: str | None = None

    def start(self, index: int) -> None:
        (port, route), name = self.ports[index], self.folder / f"nats{index}"
        routes = ", ".join(f"nats://127.0.0.1:{other}" for _, other in self.ports if other != route)
        store = f'store_dir: "{name}"' + (f", domain: {self.domain}" if self.domain else "")
        lines = [f"server_name: {self.domain or 'n'}{index}", f"listen: 127.0.0.1:{port}", f"jetstream {{ {store} }}"]
        lines += [f"cluster {{ name: lab, listen: 127.0.0.1:{route}, routes: [{routes}] }}"] * bool(routes)
        name.with_suffix(".conf").write_text("\n".join([*lines, self.settings]))
        command: list[object] = ["nats-server", "-c", name.with_suffix(".conf")]
        self.processes[index] = self.stack.enter_context(background(command, name.with_suffix(".log")))

    def stop(self, index: int, how: int = signal.SIGTERM) -> None:
        self.processes[index].send_signal(how)
        self.processes[index].wait(20)

    def flags(self) -> list[str]:
        return [f"--nats=nats://127.0.0.1:{port}" for port, _ in self.ports]


@contextmanager
def nats(folder: Path, servers: int = 3, settings: str = "") -> Iterator[Nats]:
    with ExitStack() as stack:
        cluster = Nats(folder, stack, [(free_port(), free_port()) for _ in range(servers)], settings)
        for index in range(servers):
            cluster.start(index)
        yield cluster


@contextmanager
def instances(folder: Path, ovs: Ovs, servers: Nats, sites: Sequence[int], *flags: object) -> Iterator[list[Daemon]]:
    """One daemon for each site, in band at that switch and named after it. Every bridge calls them all."""
    with ExitStack() as stack:
        daemons = []
        for site in sites:
            (home := folder / f"at{site}").mkdir(exist_ok=True)
            own = ["--instance", f"at{site}", "--controller", f"{site:#x}", *servers.flags()]
            daemons.append(stack.enter_context(cemon(home, *own, *flags)))
            ovs.attach(daemons[-1].port, service="controller" not in flags)
        wait_for(lambda: is_whole(daemons, len(ovs.switches)), "cluster", 60)
        yield daemons


def view(daemon: Daemon) -> Any:
    return daemon.get("status")["cluster"]


def is_whole(daemons: Sequence[Daemon], switches: int) -> bool:
    """Whether just these instances share all switches, agree on that, and hear each other."""
    views = [view(daemon) for daemon in daemons]
    members = views[0]["instances"]
    return (
        all(it["partial"] is None and it["instances"] == members for it in views)
        and len(members) == len(daemons)
        and sum(member["planner"] for member in members) == 1
        and sum(len(member["switches"]) for member in members) == switches
    )


def planner(daemons: Sequence[Daemon]) -> Daemon:
    [name] = (member["name"] for member in view(daemons[0])["instances"] if member["planner"])
    return next(daemon for daemon in daemons if view(daemon)["instance"] == name)
