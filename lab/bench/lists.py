"""200,000 busy flows, and a client that pages through a list without pause."""

import json
import statistics
import tempfile
import time
from pathlib import Path

from lab.bench.report import header, row
from lab.bench.scale import SWITCHES, await_flows
from lab.daemon import Daemon
from lab.load import loaded, megabytes

FLOWS, SECONDS = 200_000, 30
LISTS = ("matrix?limit=1000", "matrix?limit=100", "flows?limit=100", "flows?limit=1000", "rules?limit=100")


def page_through(daemon: Daemon, route: str) -> None:
    """Reads the list from its start again and again. Each time runs until the answer's last byte has come."""
    times, passes, late, cursor = [], 0, 0, None
    rounds, start = daemon.get("cost")["rounds"], time.monotonic()
    looked = start
    while time.monotonic() < start + SECONDS:
        asked = time.monotonic()
        page = daemon.text(f"/api/v1/{route}&cursor={cursor or ''}")
        times.append((time.monotonic() - asked) * 1e3)
        cursor = json.loads(page)["next"]
        passes += cursor is None
        # A late round stays in the status until the next begins.
        if time.monotonic() > looked + 0.25:
            late, looked = late + bool(daemon.get("status")["stretched"]), time.monotonic()
    rounds, lasted = daemon.get("cost")["rounds"] - rounds, time.monotonic() - start
    later = times[1:]
    figures = (times[0], statistics.median(later), statistics.quantiles(later, n=100)[-1], max(later))
    row(f"`/{route}`", len(times), passes, *(f"{it:.1f} ms" for it in figures), f"{rounds} in {lasted:.0f} s", late)


def main() -> None:
    titles = ("List", "Pages", "Whole lists", "First page", "Later: median", "99th percentile", "Most")
    header(*titles, "Rounds", "Looks that found a late round")
    with tempfile.TemporaryDirectory() as name, loaded(Path(name), SWITCHES, FLOWS) as (daemon, load):
        await_flows(daemon, load, FLOWS)
        for route in LISTS:
            page_through(daemon, route)
        print(f"\nPeak memory: {megabytes(daemon.process.pid, 'VmHWM'):,.0f} MB")
