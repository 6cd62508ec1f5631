"""Members that divide one generated network: what each costs beside a lone instance, and how fast they answer together."""

import sqlite3
import statistics
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from lab.bench.history import MINUTE, stretch
from lab.bench.report import header, row
from lab.daemon import Daemon, cemon
from lab.fleet import await_fleet
from lab.load import Load, generating, megabytes
from lab.nats import nats
from lab.processes import cpu_seconds, free_port, wait_for

MEMBERS, SWITCHES, FLOWS, SECONDS, ASKED = 50, 200, 15_000, 30, 40
QUESTIONS = ("", "&step=1m", "&group_by=link", "&group_by=src,dst,src_port,dst_port")


@contextmanager
def divided(
    folder: Path, members: int, switches: int, flows: int, is_joined: bool, regions: int = 1
) -> Iterator[tuple[list[Daemon], Load]]:
    """Instances with equal shares of the switches, each with its history on disk."""
    ports, links = [free_port() for _ in range(members)], folder / "links.csv"
    with ExitStack() as stack:
        flags = stack.enter_context(nats(folder, 1)).flags() if is_joined else []
        load, daemons = stack.enter_context(generating(links, ports, switches, flows, f"--regions={regions}")), []
        for n, port in enumerate(ports):
            (home := folder / f"m{n}").mkdir(exist_ok=True)
            own = [*flags, *["--instance", home.name] * is_joined, "--data-dir", home]
            daemons.append(stack.enter_context(cemon(home, "--topology", links, *own, port=port)))
        if is_joined:
            await_fleet(daemons[:1], switches, members)
        yield daemons, load


def cost(daemons: Sequence[Daemon]) -> tuple[float, float]:
    """The mean share of a core and the mean memory."""
    time.sleep(20)
    pids, start = [daemon.process.pid for daemon in daemons], time.monotonic()
    used = sum(map(cpu_seconds, pids))
    time.sleep(SECONDS)
    share = (sum(map(cpu_seconds, pids)) - used) / (time.monotonic() - start) / len(pids)
    return share, statistics.mean(map(megabytes, pids))


def timed_answer(daemon: Daemon, route: str) -> float:
    start = time.monotonic()
    if missing := daemon.get(route)["missing"]:
        raise RuntimeError(f"{route} has no answer from {missing}")
    return (time.monotonic() - start) * 1e3


def work_of_question(daemons: Sequence[Daemon], usual_share: float) -> tuple[float, float]:
    """The processor seconds that a question takes at the member that is asked, and at each of the others."""
    pids, start = [daemon.process.pid for daemon in daemons], time.monotonic()
    used = [cpu_seconds(pid) for pid in pids]
    for _ in range(ASKED):
        timed_answer(daemons[0], "traffic?from=-15m&limit=10")
    usual = usual_share * (time.monotonic() - start)
    asked, *others = ((cpu_seconds(pid) - before - usual) / ASKED for pid, before in zip(pids, used, strict=True))
    return asked, statistics.mean(others)


def many(folder: Path) -> None:
    with divided(folder, MEMBERS, SWITCHES, FLOWS, False):
        time.sleep(125 - (time.time() + 5) % 60)
    for n in range(MEMBERS):
        with closing(sqlite3.connect(folder / f"m{n}/cemon.db")) as db, db:
            stretch(db, 16 * MINUTE, 16 * MINUTE)
    with divided(folder, MEMBERS, SWITCHES, FLOWS, False) as (daemons, _):
        alone = cost(daemons)
    with divided(folder, MEMBERS, SWITCHES, FLOWS, True) as (daemons, _):
        joined = cost(daemons)
        header("Each of 50", "Share of a core", "Memory")
        for title, (share, memory) in (("Alone", alone), ("In the cluster", joined)):
            row(title, f"{share:.2%}", f"{memory:.1f} MB")
        row("Ratio", *(f"{ours / theirs:.2f}" for ours, theirs in zip(joined, alone, strict=True)))
        header("Top ten of 15 minutes", "Median", "Most", "`bound`")
        for more in QUESTIONS:
            route = f"traffic?from=-15m&limit=10{more}"
            times = [timed_answer(daemons[turn], route) for turn in range(9)]
            row(
                more[1:] or "Pairs",
                f"{statistics.median(times):.0f} ms",
                f"{max(times):.0f} ms",
                daemons[0].get(route)["bound"],
            )
        header("Processor time of the question about pairs", "At the member that is asked", "At each other")
        row("Beyond its usual work", *(f"{it * 1e3:.1f} ms" for it in work_of_question(daemons, joined[0])))


def peak_memory(members: int, flows: int, regions: int) -> float:
    """The peak of the largest member."""
    with (
        tempfile.TemporaryDirectory() as folder,
        divided(Path(folder), members, 1000, flows, members > 1, regions) as (daemons, load),
    ):
        rules = load.seconds[-1]["rules"]
        wait_for(lambda: sum(it["rules"] for it in daemons[0].items("switches")) >= rules, "rules", 120)
        time.sleep(SECONDS + 15)
        return max(megabytes(daemon.process.pid, "VmHWM") for daemon in daemons)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        many(Path(folder))
    header("Division of 300,000 flows", "One instance", "The largest of three members", "Ratio")
    for title, regions in (("By regions", 3), ("At random", 1)):
        one, three = (peak_memory(members, 300_000, regions) for members in (1, 3))
        row(title, f"{one:.0f} MB", f"{three:.0f} MB", f"{three / one:.2f}")
