"""1,000 emulated switches with ever more busy flows, beside the first release, on the cores that all of them share."""

import statistics
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from lab import releases
from lab.bench.report import header, row
from lab.daemon import CEMON, Daemon
from lab.load import Load, loaded, megabytes
from lab.processes import cpu_seconds

SWITCHES, SECONDS = 1000, 30
FEW, MANY, ROUTED = ("observer", 10**4), ("observer", 10**6), ("controller", 10**5)


@dataclass
class Figures:
    steady_after: float
    # Of one core.
    share: float
    peak: float
    set_ups: float | None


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


def set_ups(load: Load, flows: int) -> float | None:
    """The flows that were set up each second, while those before were polled."""
    rising = [second for second in load.seconds if 0 < second["flows"] < flows]
    if len(rising) < 2:
        return None
    return float((rising[-1]["flows"] - rising[0]["flows"]) / (rising[-1]["seconds"] - rising[0]["seconds"]))


def measure(daemon: Daemon, load: Load, build: str, mode: str, flows: int) -> Figures:
    await_flows(daemon, load, flows)
    pids, first, queries = (daemon.process.pid, load.process.pid), len(load.seconds), []
    used, rounds, start = [cpu_seconds(pid) for pid in pids], daemon.get("cost")["rounds"], time.monotonic()
    while time.monotonic() < start + SECONDS:
        asked = time.monotonic()
        daemon.get("top?limit=20")
        queries.append(time.monotonic() - asked)
        time.sleep(1.37)
    rounds, lasted, seconds = daemon.get("cost")["rounds"] - rounds, time.monotonic() - start, load.seconds[first:]
    shares = [(cpu_seconds(pid) - before) / lasted for pid, before in zip(pids, used, strict=True)]
    echoes, peak = [second["slowest_echo"] for second in seconds], megabytes(pids[0], "VmHWM")
    sent = load.stop_traffic()
    for _ in range(45):
        time.sleep(2)
        if not (error := sum(size["bytes"] for size in daemon.items("sizes")) - sent):
            break
    figures = Figures(seconds[0]["seconds"] - 10, shares[0], peak, set_ups(load, flows))
    row(
        build,
        mode,
        flows,
        f"{figures.steady_after:.0f} s",
        f"{rounds} in {lasted:.0f} s",
        *(f"{share:.0%}" for share in shares),
        f"{peak:,.0f} MB",
        f"{statistics.median(echoes):.0f}, {max(echoes)} ms",
        f"{statistics.median(queries) * 1e3:.0f}, {max(queries) * 1e3:.0f} ms",
        load.seconds[-1]["dropped"],
        f"off by {error}" if error else "yes",
    )
    return figures


def run(build: str, program: Path, mode: str, flows: int) -> Figures:
    with tempfile.TemporaryDirectory() as name:
        (config := Path(name) / "cemon.toml").write_text('data_dir = "data"\n[limits]\npacket_ins = 1000000')
        with loaded(Path(name), SWITCHES, flows, "--config", config, "--mode", mode, program=program) as (daemon, load):
            return measure(daemon, load, build, mode, flows)


def main() -> None:
    programs = {releases.RELEASED: releases.released(), "this": CEMON}
    titles = ("Build", "Mode", "Flows", "Steady after", "Rounds", "Daemon", "Generator", "Peak memory")
    header(*titles, "Slowest echo of a second: median, most", "Top flows: median, most", "Dropped", "Exact")
    few, many, routed = ([run(*build, *case) for build in programs.items()] for case in (FEW, MANY, ROUTED))
    header("Figure", *programs, "Ratio")
    for title, (theirs, ours), spelling in (
        ("Processor time, a million flows", [it.share for it in many], "{:.0%}"),
        ("Time until they are steady", [it.steady_after for it in many], "{:.0f} s"),
        ("Peak memory", [it.peak for it in many], "{:,.0f} MB"),
        ("Processor time, 10,000 flows", [it.share for it in few], "{:.1%}"),
        ("Flows set up each second", [it.set_ups or float("nan") for it in routed], "{:,.0f}"),
    ):
        row(title, spelling.format(theirs), spelling.format(ours), f"{ours / theirs:.2f}")
