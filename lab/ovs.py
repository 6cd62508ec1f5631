"""A private Open vSwitch, which needs no kernel module, and networks of its bridges."""

import json
import os
import re
import socket
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from lab.processes import background, run, wait_for

Links = Sequence[tuple[int, int]]
ABILENE: Links = [(n, n % 11 + 1) for n in range(1, 12)] + [(2, 11), (4, 10), (5, 9)]
SQUARE: Links = [(1, 2), (2, 3), (3, 4), (4, 1)]
LINE: Links = [(1, 2), (2, 3)]


def link_port(peer: int) -> int:
    """The port that leads to a neighbouring switch. Host ports count from 1."""
    return 100 + peer


@dataclass
class Rule:
    """A line of `ovs-ofctl dump-flows`."""

    text: str
    packets: int
    bytes: int


class Count(NamedTuple):
    packets: int
    bytes: int


@dataclass
class Ovs:
    """Switch `n` is the bridge `s<n>` with the datapath id `n`."""

    folder: Path
    env: dict[str, str]
    flags: Sequence[str]
    version: str = "13"
    switches: list[int] = field(default_factory=list)
    links: Links = ()
    pid: int = field(init=False)
    control: socket.socket = field(init=False)
    _database: ExitStack = field(default_factory=ExitStack)
    _switch: ExitStack = field(default_factory=ExitStack)

    def start_database(self) -> None:
        self._database.enter_context(database(self.folder / "conf.db", self.folder / "db.sock", self.env))

    def stop_database(self) -> None:
        self._database.close()

    def start_switch(self) -> None:
        """Returns once the switch has set up all that the database holds."""
        command = ["ovs-vswitchd", "--pidfile", *self.flags]
        self.pid = self._switch.enter_context(background(command, self.folder / "vswitchd.log", self.env)).pid
        self.control = self._switch.enter_context(socket.socket(socket.AF_UNIX))
        wait_for(lambda: self.control.connect_ex(f"{self.folder}/ovs-vswitchd.{self.pid}.ctl") == 0, "switch", 60)
        self.vsctl("set", "open_vswitch", ".", f"external_ids:started={self.pid}")

    def stop_switch(self) -> None:
        self._switch.close()

    def vsctl(self, *words: object) -> str:
        return run("ovs-vsctl", "--timeout=60", *words, env=self.env)

    def ofctl(self, *words: object, stdin: str | None = None) -> str:
        return run("ovs-ofctl", "-O", f"OpenFlow{self.version}", *words, env=self.env, stdin=stdin)

    def appctl(self, method: str, *params: str) -> str:
        """Calls the switch's control socket directly, which is much faster than starting `ovs-appctl`."""
        self.control.sendall(json.dumps({"method": method, "params": params, "id": 0}).encode())
        received = b""
        while True:
            received += self.control.recv(1 << 16) or b"\0"
            if received.endswith(b"\0"):
                raise ConnectionError("Open vSwitch has gone")
            try:
                reply = json.loads(received)
            except ValueError:
                continue
            if reply["error"]:
                raise RuntimeError(reply["error"])
            return str(reply["result"])

    def build(self, links: Links, version: str = "13", host_ports: int = 1, patch: bool = True) -> None:
        """Makes bridges and links. A link from a switch to itself only names the switch.

        Patch ports take a packet through all bridges at once. Stream ports are slower, but each hop counts for itself.
        """
        self.version, self.switches = version, sorted({switch for link in links for switch in link})
        self.links = [(a, b) for a, b in links if a != b]
        steps = [step for n in self.switches for step in self.bridge(n, host_ports)]
        for a, b in self.links:
            wire = f"unix:{self.folder}/wire{a}-{b}"
            for near, far, stream in [(a, b, f"pstream=p{wire}"), (b, a, f"stream={wire}")]:
                cable = self._port(near, link_port(far), f"type=dummy options:{stream}")
                steps.append(self.patch_port(near, far) if patch else cable)
        self.configure(*steps)
        if not patch:
            self.await_cables(len(self.links))

    def bridge(self, n: int, host_ports: int = 1) -> list[str]:
        """The steps that make a bridge."""
        made = (
            f"add-br s{n} -- set bridge s{n} datapath_type=dummy fail_mode=secure protocols=OpenFlow{self.version} "
            f"other-config:disable-in-band=true other-config:datapath-id={n:016x}"
        )
        return [made, *(self._port(n, port, "type=dummy") for port in range(1, host_ports + 1))]

    def patch_port(self, near: int, far: int) -> str:
        """The step that makes one end of a link."""
        return self._port(near, link_port(far), f"type=patch options:peer=s{far}p{link_port(near)}")

    def configure(self, *steps: str) -> None:
        """Runs commands of `ovs-vsctl`, whose words have no spaces, as one transaction."""
        self.vsctl(*" -- ".join(steps).split())

    def await_cables(self, count: int) -> None:
        """Waits until that many stream ports have reached their far ends."""
        wait_for(lambda: self.appctl("netdev-dummy/conn-state").count(": connected") == count, "stream links")

    @staticmethod
    def _port(switch: int, port: int, kind: str) -> str:
        name = f"s{switch}p{port}"
        return f"add-port s{switch} {name} -- set interface {name} ofport_request={port} {kind}"

    def attach(self, port: int, service: bool = False, scheme: str = "tcp", switches: Sequence[int] = ()) -> None:
        """Adds a controller on loopback to these bridges, or to all."""
        for n in switches or self.switches:
            settings = ["connection_mode=out-of-band", "max_backoff=1000", *(["type=service"] if service else [])]
            create = ["--id=@c", "create", "controller", f'target="{scheme}:127.0.0.1:{port}"', *settings]
            self.vsctl("--", *create, "--", "add", "bridge", f"s{n}", "controller", "@c")

    def topology_file(self) -> Path:
        rows = [f"0x{a:x},{link_port(b)},0x{b:x},{link_port(a)}\n" for a, b in self.links]
        path = self.folder / "topology.csv"
        path.write_text("a,a_port,b,b_port\n" + "".join(rows))
        return path

    def inject(self, switch: int, port: int, frames: Sequence[bytes]) -> None:
        self.receive(f"s{switch}p{port}", frames)

    def receive(self, name: str, frames: Sequence[bytes]) -> None:
        """Has frames arrive at an interface. It queues only 100, so more are paced."""
        before = self.arrived(name) if len(frames) > 96 else 0
        for start in range(0, len(frames), 96):
            while start and self.arrived(name) < before + start:
                time.sleep(0.001)
            self.appctl("netdev-dummy/receive", name, *(frame.hex() for frame in frames[start : start + 96]))

    def arrived(self, name: str) -> int:
        """How many frames an interface of the datapath has received."""
        return self._frames(name, "RX")

    def departed(self, name: str) -> int:
        return self._frames(name, "TX")

    def _frames(self, name: str, direction: str) -> int:
        ports = self.appctl("dpctl/show", "-s")
        return int(re.findall(rf": {name} .*\n(?:.*\n)?\s*{direction} packets:(\d+)", ports)[0])

    def rules(self, switch: int, match: str = "") -> list[Rule]:
        lines = self.ofctl("dump-flows", f"s{switch}", match).splitlines()
        counted = ((line, re.search(r"n_packets=(\d+), n_bytes=(\d+)", line)) for line in lines)
        return [Rule(line.strip(), int(found[1]), int(found[2])) for line, found in counted if found]

    def place(self, interface: str) -> str:
        """An interface as CeMon's API spells it: the datapath id and the port number."""
        dpid = self.vsctl("get", "bridge", self.vsctl("iface-to-br", interface).strip(), "datapath_id").strip('"\n')
        return f"{dpid}:{self.vsctl('get', 'interface', interface, 'ofport').strip()}"

    def sent(self, interface: str) -> Count:
        """What has left by an interface, according to its own counter."""
        ports = self.ofctl("dump-ports", self.vsctl("iface-to-br", interface).strip(), interface)
        return Count(*map(int, re.findall(r"tx pkts=(\d+), bytes=(\d+)", ports)[0]))

    def cache(self) -> list[str]:
        """The entries of the datapath's flow cache."""
        return [line for line in self.appctl("dpctl/dump-flows").splitlines() if "actions:" in line]

    def revalidate(self) -> None:
        """Waits until the cache agrees with the rules, and the counters of rules and patch ports with the cache."""
        # The round that is under way may have begun before the last change.
        for _ in range(2):
            self.appctl("revalidator/wait")


@contextmanager
def database(file: Path, address: Path, env: dict[str, str]) -> Iterator[None]:
    """Serves a database on a Unix socket."""

    def answers() -> bool:
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(address)) == 0

    with background(["ovsdb-server", file, f"--remote=punix:{address}"], file.with_suffix(".log"), env):
        wait_for(answers, "database", 60)
        yield


@contextmanager
def private_folder() -> Iterator[tuple[Path, dict[str, str]]]:
    """A folder, and an environment in which the programs of Open vSwitch and OVN keep all their files there."""
    # Socket paths are short, so the folder is not a test's own.
    with tempfile.TemporaryDirectory(prefix="ovs") as folder:
        names = (f"{project}_{name}DIR" for project in ("OVS", "OVN") for name in ("RUN", "DB", "LOG", "SYSCONF"))
        yield Path(folder), os.environ | dict.fromkeys(names, folder)


@contextmanager
def open_vswitch(dummy: bool = True, kernel: bool = False) -> Iterator[Ovs]:
    """Runs the database and the switch.

    Without `dummy`, ports are the kernel's interfaces. With `kernel`, the datapath is the kernel's too.
    """
    flags = ["--enable-dummy=system", "--disable-system-route"] if dummy else []
    with private_folder() as (folder, env), ExitStack() as stack:
        ovs = Ovs(folder, env, [] if kernel else ["--disable-system", *flags])
        stack.callback(ovs.stop_database)
        stack.callback(ovs.stop_switch)
        run("ovsdb-tool", "create", folder / "conf.db", env=env)
        ovs.start_database()
        ovs.vsctl("--no-wait", "init")
        ovs.start_switch()
        yield ovs
