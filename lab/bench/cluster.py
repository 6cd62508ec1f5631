"""What a cluster costs, and how soon it is whole again after each fault."""

import signal
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from lab.bench.report import header, row
from lab.cluster import SITES, trial
from lab.fleet import await_fleet, member
from lab.load import megabytes
from lab.nats import nats
from lab.ovs import open_vswitch
from lab.processes import cpu_seconds
from lab.scripted import Switch


def cost(folder: Path, sites: tuple[int, ...]) -> None:
    with open_vswitch() as ovs, trial(folder, ovs, "observer", sites, each=20) as it:
        time.sleep(10)
        pids, start = [daemon.process.pid for daemon in it.daemons], time.monotonic()
        used = sum(map(cpu_seconds, pids))
        measured, predicted = it.polling(20), it.predicted(folder, sites)
        share = (sum(map(cpu_seconds, pids)) - used) / (time.monotonic() - start) / len(pids)
        memory = f"{max(map(megabytes, pids)):.0f} MB"
        row(len(sites), predicted, round(measured), f"{measured / predicted - 1:+.1%}", f"{share:.1%}", memory)


def faults(folder: Path, mode: str) -> None:
    with open_vswitch() as ovs, trial(folder, ovs, mode) as it:
        times = [it.freeze_planner(), it.freeze_server(), it.kill_server()]
        it.stop_servers()
        times.append(it.restart_servers())
        # Readings are back before JetStream is, without which no lease changes hands.
        time.sleep(15)
        times.append(it.kill_planner())
        it.check_totals()
        row(mode, *(f"{seconds:.1f} s" for seconds in times))


def lost_server(folder: Path, how: int) -> float:
    """The longest that three members with switches of their own are without whole answers, as each server fails in turn."""
    with nats(folder) as servers, ExitStack() as stack:
        daemons, longest = [stack.enter_context(member(folder, servers, f"m{n}")) for n in range(3)], 0.0
        for dpid, daemon in enumerate(daemons, 1):
            Switch(dpid).connect(daemon.port)
        for index, server in list(servers.processes.items()):
            await_fleet(daemons, 3)
            server.send_signal(how)
            start = time.monotonic()
            while time.monotonic() < start + 8:
                asked = time.monotonic()
                if any([it.get("switches")["partial"] for it in daemons]) or time.monotonic() > asked + 0.5:
                    longest = max(longest, time.monotonic() - start)
                time.sleep(0.1)
            servers.stop(index, signal.SIGKILL)
            servers.start(index)
            time.sleep(3)
        return longest


def main() -> None:
    header("Instances", "Predicted", "Measured", "Difference", "Share of a core, each", "Memory, each")
    for count in (1, 2, 3):
        with tempfile.TemporaryDirectory() as folder:
            cost(Path(folder), SITES[:count])
    header("Mode", "Planner frozen", "One server frozen", "One server killed", "All servers back", "Planner killed")
    for mode in ("observer", "controller"):
        with tempfile.TemporaryDirectory() as folder:
            faults(Path(folder), mode)
    header("Members with switches of their own", "Whole answers are back after")
    for title, how in (("One server frozen", signal.SIGSTOP), ("One server killed", signal.SIGKILL)):
        with tempfile.TemporaryDirectory() as folder:
            row(title, f"{lost_server(Path(folder), how):.1f} s")
