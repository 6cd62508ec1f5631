"""What a cluster costs, and how soon it is whole again after each fault."""

import tempfile
import time
from pathlib import Path

from lab.bench.report import header, row
from lab.cluster import SITES, trial
from lab.load import megabytes
from lab.ovs import open_vswitch
from lab.processes import cpu_seconds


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
        times += [it.restart_servers(), it.kill_planner()]
        it.check_totals()
        row(mode, *(f"{seconds:.1f} s" for seconds in times))


def main() -> None:
    header("Instances", "Predicted", "Measured", "Difference", "Share of a core, each", "Memory, each")
    for count in (1, 2, 3):
        with tempfile.TemporaryDirectory() as folder:
            cost(Path(folder), SITES[:count])
    header("Mode", "Planner frozen", "One server frozen", "One server killed", "All servers back", "Planner killed")
    for mode in ("observer", "controller"):
        with tempfile.TemporaryDirectory() as folder:
            faults(Path(folder), mode)
