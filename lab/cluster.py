"""Three instances on a ring of Open vSwitch bridges with steady traffic, and the faults that they have to ride out."""

import csv
import json
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from lab.daemon import CEMON, Daemon
from lab.frames import announcement, host, udp
from lab.nats import Nats, instances, is_whole, nats, planner, view
from lab.ovs import Ovs, link_port
from lab.processes import frozen, run, wait_for
from lab.routed import await_links

SWITCHES, SITES = 9, (1, 4, 7)
RING = [(n, n % SWITCHES + 1) for n in range(1, SWITCHES + 1)]


@dataclass
class Traffic:
    """Flows to the next switches round the ring, by their source ports. Each sends a packet about twice a second."""

    ovs: Ovs
    paths: dict[int, list[int]]
    sent: dict[int, int] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)
    is_over: bool = False

    def send(self) -> None:
        for switch in self.ovs.switches:
            own = {port: path for port, path in self.paths.items() if path[0] == switch}
            self.ovs.inject(switch, 1, [udp(host(switch), host(path[-1]), port) for port, path in own.items()])
            self.sent |= {port: self.sent.get(port, 0) + 1 for port in own}

    def start(self, port: int, path: list[int]) -> None:
        """Sends a flow's first packet by itself, since Open vSwitch credits a new rule with other flows' misses."""
        self.ovs.appctl("revalidator/purge")
        self.ovs.inject(path[0], 1, [udp(host(path[0]), host(path[-1]), port)])
        self.sent[port] = 1
        wait_for(lambda: self.ovs.rules(path[0], f"udp,tp_src={port}"), "rule")

    def run(self) -> None:
        while not self.is_over:
            with self.lock:
                self.send()
            time.sleep(0.4)

    def install(self) -> None:
        """Adds the rules, as another controller would."""
        rules: dict[int, list[str]] = {}
        for port, path in self.paths.items():
            match = f"udp,nw_src={host(path[0])},nw_dst={host(path[-1])},tp_src={port}"
            ends = zip([1, *map(link_port, path[:-1])], [*map(link_port, path[1:]), 1], strict=True)
            for switch, (before, after) in zip(path, ends, strict=True):
                rules.setdefault(switch, []).append(f"{match},in_port={before},actions=output:{after}")
        for switch, lines in rules.items():
            self.ovs.ofctl("add-flows", f"s{switch}", "-", stdin="\n".join(lines))

    def miscounted(self, daemon: Daemon) -> dict[int, tuple[int, list[int]]]:
        """The flows that it does not have once, ended ones included, with just the packets that were sent."""
        counted: dict[int, list[int]] = {port: [] for port in self.sent}
        for flow in (flow for flow in daemon.items("flows?state=all") if "udp_src" in flow["match"]):
            counted[flow["match"]["udp_src"]].append(flow["packets"])
        return {port: (sent, counted[port]) for port, sent in self.sent.items() if counted[port] != [sent]}


def ring_traffic(ovs: Ovs, each: int) -> Traffic:
    ways = [[(start + step) % SWITCHES + 1 for step in range(hops)] for start in range(SWITCHES) for hops in (2, 3, 4)]
    return Traffic(ovs, dict(enumerate(ways * each, 1000)))


def ages(daemon: Daemon) -> list[float]:
    return [99 if flow["age"] is None else flow["age"] for flow in daemon.items("flows")]


@dataclass
class Trial:
    ovs: Ovs
    servers: Nats
    daemons: list[Daemon]
    traffic: Traffic

    def await_recovery(self, daemons: Sequence[Daemon], seconds: float = 40) -> float:
        """How long it takes until these share all switches, and each has fresh readings of all flows."""
        start = time.monotonic()
        wait_for(lambda: is_whole(daemons, SWITCHES) and all(max(ages(it)) < 1.5 for it in daemons), "cover", seconds)
        return time.monotonic() - start

    def check_totals(self) -> None:
        """Stops the traffic for a moment."""
        with self.traffic.lock:
            try:
                wait_for(lambda: not any(map(self.traffic.miscounted, self.daemons)), "exact totals", 10)
            except TimeoutError as error:
                raise AssertionError(list(map(self.traffic.miscounted, self.daemons))) from error

    def without_planner(self, how: int) -> tuple[Daemon, list[Daemon]]:
        leader = planner(self.daemons)
        leader.process.send_signal(how)
        return leader, [daemon for daemon in self.daemons if daemon is not leader]

    def kill_planner(self) -> float:
        _, self.daemons = self.without_planner(signal.SIGKILL)
        return self.await_recovery(self.daemons)

    def freeze_planner(self) -> float:
        leader, others = self.without_planner(signal.SIGSTOP)
        try:
            taken = self.await_recovery(others)
        finally:
            leader.process.send_signal(signal.SIGCONT)
        self.await_recovery(self.daemons)
        return taken

    def kill_server(self) -> float:
        self.servers.stop(0, signal.SIGKILL)
        return self.await_freshness()

    def freeze_server(self) -> float:
        with frozen(self.servers.processes[1]):
            taken = self.await_freshness()
        self.await_recovery(self.daemons)
        return taken

    def await_freshness(self, watched: float = 12) -> float:
        """Watches for some seconds and then until all is well. Returns until when an answer was partial or old."""
        start, last = time.monotonic(), 0.0
        while (now := time.monotonic() - start) < max(watched, last + 1):
            if any(view(it)["partial"] or max(ages(it)) >= 1.5 for it in self.daemons):
                last = now
            if now > 60:
                raise TimeoutError("no fresh answers within 60 s")
            time.sleep(0.1)
        self.await_recovery(self.daemons)
        return last

    def stop_servers(self) -> None:
        for index, process in self.servers.processes.items():
            if process.poll() is None:
                self.servers.stop(index)
        wait_for(lambda: all(view(it)["partial"] and it.get("status")["unread_flows"] for it in self.daemons), "gap")

    def restart_servers(self) -> float:
        for index in self.servers.processes:
            self.servers.start(index)
        return self.await_recovery(self.daemons, 60)

    def polling(self, rounds: int = 8) -> float:
        """The bytes times hops of a round of all instances, in the paper's accounting."""

        def spent_after(count: int) -> int:
            wait_for(lambda: self.daemons[0].get("cost")["rounds"] >= count, "round")
            time.sleep(0.3)
            return int(self.daemons[0].get("cost")["paper"]["polling"])

        first = self.daemons[0].get("cost")["rounds"] + 1
        before = spent_after(first)
        return (spent_after(first + rounds) - before) / rounds

    def predicted(self, folder: Path, sites: Sequence[int]) -> int:
        """The same by `cemon plan`."""
        with (folder / "flows.csv").open("w") as file:
            paths = self.traffic.paths.items()
            rows = ([port, " ".join(map(hex, it)), 1, 1, host(it[0]), host(it[-1])] for port, it in paths)
            csv.writer(file).writerows([["id", "path", "in_port", "out_port", "ipv4_src", "ipv4_dst"], *rows])
        files = ["--topology", self.ovs.topology_file(), "--flows", folder / "flows.csv"]
        return int(
            json.loads(run(CEMON, "plan", *files, *(f"--controller={it:#x}" for it in sites), "--json"))["bytes"]
        )


@contextmanager
def trial(folder: Path, ovs: Ovs, mode: str, sites: Sequence[int] = SITES, each: int = 2) -> Iterator[Trial]:
    ovs.build(RING)
    traffic, flags = ring_traffic(ovs, each), ["--mode", mode, "--idle-timeout", "120s"]
    if mode == "observer":
        flags += ["--topology", str(ovs.topology_file())]
        traffic.install()
    with nats(folder) as servers, instances(folder, ovs, servers, sites, *flags) as daemons:
        for daemon in daemons:
            await_links(ovs, daemon)
        for switch in ovs.switches * (mode == "controller"):
            ovs.inject(switch, 1, [announcement(host(switch))])
        time.sleep(2)
        for port, path in traffic.paths.items() if mode == "controller" else []:
            traffic.start(port, path)
        sender = threading.Thread(target=traffic.run)
        sender.start()
        try:
            found = Trial(ovs, servers, daemons, traffic)
            found.await_recovery(daemons)
            yield found
        finally:
            traffic.is_over = True
            sender.join()
