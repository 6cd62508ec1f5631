"""1,000 emulated switches with ever more busy flows, on the cores that they share with the daemon."""

import statistics
import tempfile
import time
from pathlib import Path

from lab.bench.report import header, row
from lab.daemon import Daemon
from lab.load import Load, loaded, megabytes
from lab.processes import cpu_seconds

SWITCHES, SECONDS = 1000, 30
RUNS = (("observer", 10**4), ("observer", 10**5), ("observer", 10**6), ("controller", 10**5))


def await_flows(daemon: Daemon, load: Load, flows: int) -> None:
    """Waits until all flows are known, and for ten seconds each has been read about once a round, or 200 s."""
    deadline, calm = time.monotonic() + 200, 0
    while calm < 5 and time.monotonic() < deadline:
        before = load.seconds[-1]["entries"], daemon.get("cost")["rounds"]
        time.sleep(2)
        entries, rounds = load.seconds[-1]["entries"] - before[0], daemon.get("cost")["rounds"] - before[1]
        status = daemon.get("status")
        is_calm = (
            0 <= status["active_flows"] - flows <= 2 * SWITCHES and not status["stretched"] and entries < 2.6 * flows
        )
        calm = calm + 1 if is_calm and rounds else 0


def measure(daemon: Daemon, load: Load, mode: str, flows: int) -> None:
    await_flows(daemon, load, flows)
    pids, first, queries = (daemon.process.pid, load.process.pid), len(load.seconds), []
    used, rounds, start = [cpu_seconds(pid) for pid in pids], daemon.get("cost")["rounds"], time.monotonic()
    while time.monotonic() < start + SECONDS:
        asked = time.monotonic()
        daemon.get("top?limit=20")
        queries.append(time.monotonic() - asked)
        time.sleep(1.37)
    rounds, lasted, seconds = daemon.get("cost")["rounds"] - rounds, time.monotonic() - start, load.seconds[first:]
    shares = [f"{(cpu_seconds(pid) - before) / lasted:.0%}" for pid, before in zip(pids, used, strict=True)]
    echoes, peak = [second["slowest_echo"] for second in seconds], megabytes(pids[0], "VmHWM")
    sent = load.stop_traffic()
    for _ in range(45):
        time.sleep(2)
        if not (error := sum(size["bytes"] for size in daemon.items("sizes")) - sent):
            break
    row(
        mode,
        flows,
        seconds[-1]["rules"],
        f"{seconds[0]['seconds'] - 10:.0f} s",
        f"{rounds} in {lasted:.0f} s",
        *shares,
        f"{peak:,.0f} MB",
        f"{statistics.median(echoes):.0f}, {max(echoes)} ms",
        f"{statistics.median(queries) * 1e3:.0f}, {max(queries) * 1e3:.0f} ms",
        load.seconds[-1]["dropped"],
        f"off by {error}" if error else "yes",
    )


def main() -> None:
    titles = ("Mode", "Flows", "Rules", "Steady after", "Rounds", "Daemon", "Generator", "Peak memory")
    header(*titles, "Slowest echo of a second: median, most", "Top flows: median, most", "Dropped", "Exact")
    set_ups = {}
    for mode, flows in RUNS:
        with tempfile.TemporaryDirectory() as name:
            (config := Path(name) / "cemon.toml").write_text('data_dir = "data"\n[limits]\npacket_ins = 1000000')
            with loaded(Path(name), SWITCHES, flows, "--config", config, "--mode", mode) as (daemon, load):
                measure(daemon, load, mode, flows)
                rising = [second for second in load.seconds if 0 < second["flows"] < flows]
                if len(rising) > 1:
                    first, last = rising[0], rising[-1]
                    set_ups[flows] = int((last["flows"] - first["flows"]) / (last["seconds"] - first["seconds"]))
    header("Flows set up, while those before are polled", "Set-ups a second")
    for flows, rate in set_ups.items():
        row(flows, rate)
