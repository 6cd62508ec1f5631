"""How fast the history takes ended flows and gives back a link's day, beside Python's sqlite3 on the same rows."""

import sqlite3
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from lab.bench.report import header, row
from lab.busy import link_file, short_flow, steady_switch
from lab.daemon import cemon
from lab.processes import cpu_seconds, wait_for

SECONDS, LINKS, MINUTES = 10, 1000, 1440


def timed(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def ingest(folder: Path, rate: int) -> None:
    """Flow-removed messages come at a steady rate. The peer only inserts the finished rows."""
    total, data = rate * SECONDS, folder / str(rate)
    slices = [b"".join(map(short_flow, range(at, at + rate // 10))) for at in range(1, total, rate // 10)]
    with cemon(folder, "--data-dir", data) as daemon, closing(sqlite3.connect(data / "cemon.db")) as db:
        switch = steady_switch(1, time.monotonic()).connect(daemon.port)
        wait_for(lambda: daemon.items("flows"), "flow")
        start, used = time.monotonic(), cpu_seconds(daemon.process.pid)
        for number, messages in enumerate(slices):
            time.sleep(max(0, start + number / 10 - time.monotonic()))
            with switch.lock:
                switch.write(messages)
        late = timed(lambda: wait_for(lambda: db.execute("SELECT max(id) FROM flows").fetchone()[0] > total, "rows"))
        used = cpu_seconds(daemon.process.pid) - used
        rows, tables = db.execute("SELECT * FROM flows").fetchall(), db.execute("SELECT sql FROM sqlite_schema")
        schema = [sql for (sql,) in tables if sql and " flows (" in sql]
    with closing(sqlite3.connect(data / "peer.db")) as peer:
        peer.executescript(";".join(["PRAGMA journal_mode=WAL", *schema]))
        begun = time.process_time()
        with peer:
            peer.executemany(f"INSERT INTO flows VALUES ({','.join('?' * len(rows[0]))})", rows)
        plain = time.process_time() - begun
    row(rate, total, len(rows), f"{late:.2f} s", f"{used / SECONDS:.0%}", f"{used / plain:.1f}")


# What each link of a group carries in a minute, as the history stores it: 60,000 ms, 1,000 packets and a million bytes.
GROUP = 48
LOADS = b"".join(bytes([place]) + bytes.fromhex("e0d403 e807 c0843d") for place in range(GROUP))


def read_day(folder: Path) -> None:
    data, flags = folder / "day", ["--topology", link_file(folder)]
    with cemon(folder, "--data-dir", data, *flags):
        first = int(time.time()) // 60 * 60 - 60 * MINUTES
    with closing(sqlite3.connect(data / "cemon.db")) as db, db:
        db.executemany(
            "INSERT INTO links VALUES (?, ?, ?)", ((n, f"{n:016x}:2", f"{n + 1:016x}:2") for n in range(1, LINKS + 1))
        )
        points = ((first + 60 * minute, link) for minute in range(MINUTES) for link in range(1, LINKS + 1))
        db.execute("CREATE TABLE plain (time, link, millis, packets, bytes, PRIMARY KEY (time, link)) WITHOUT ROWID")
        db.executemany("INSERT INTO plain VALUES (?, ?, 60000, 1000, 1000000)", points)
        groups = ((first + 60 * minute, link, LOADS) for minute in range(MINUTES) for link in range(0, LINKS, GROUP))
        db.executemany("INSERT INTO link_series VALUES (60, ?, ?, 0, 0, 0, ?)", groups)
        db.execute("INSERT OR REPLACE INTO marks VALUES ('link_series/1', ?)", [int(time.time())])
    with cemon(folder, "--data-dir", data, *flags) as daemon, closing(sqlite3.connect(data / "cemon.db")) as db:
        route, scan = f"links/history?link=0x7:2&from={first}", "SELECT * FROM plain WHERE link = 7"
        ours = statistics.median(timed(lambda: daemon.items(route)) for _ in range(9))
        plain = statistics.median(timed(lambda: db.execute(scan).fetchall()) for _ in range(9))
        header("Links in the file", "Points", "Over HTTP", "A plain query in Python")
        row(LINKS, len(daemon.items(route)), f"{ours * 1e3:.0f} ms", f"{plain * 1e3:.0f} ms")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        header("Ended flows a second", "Sent", "Stored", "Last row after", "Of one core", "Time over plain inserts")
        for rate in (20_000, 50_000):
            ingest(Path(folder), rate)
        read_day(Path(folder))
