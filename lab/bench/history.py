"""What it costs to store traffic by interval, and to ask a day of it who filled a link.

The peer is Python's sqlite3 with a table row for each count.
"""

import sqlite3
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

from lab.bench.report import header, row
from lab.bench.store import timed
from lab.daemon import Daemon, cemon
from lab.load import loaded
from lab.processes import cpu_seconds, wait_for

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000
TRAFFIC = ("slices", "slices_by_block", "slices_to_roll_up", "slice_counts", "slice_keys", "hosts", "hosts_by_time")
PLAIN = "CREATE TABLE counts (time, conversation, packets, bytes, PRIMARY KEY (time, conversation)) WITHOUT ROWID"


def thread_seconds(pid: int, *names: str) -> float:
    tasks = (task for task in Path(f"/proc/{pid}/task").iterdir() if (task / "comm").read_text().strip() in names)
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def stored(db: sqlite3.Connection) -> tuple[int, int]:
    """The rows of conversations, and the bytes of all tables of traffic. A row is three numbers of variable length."""
    with db:
        db.execute("BEGIN")
        blobs = db.execute("SELECT counts FROM slice_counts JOIN slices USING (id) WHERE kind = 0")
        rows = sum(len(blob.translate(None, bytes(range(128, 256)))) // 3 for (blob,) in blobs)
        return rows, db.execute(f"SELECT sum(pgsize) FROM dbstat WHERE name IN {TRAFFIC}").fetchone()[0]


def plain_inserts(folder: Path, conversations: int) -> tuple[float, float]:
    """The processor seconds for a second's rows, and the bytes of a row."""
    with closing(sqlite3.connect(folder / "peer.db")) as db:
        db.execute(PLAIN)
        begun = time.process_time()
        for second in range(10):
            with db:
                rows = ((1_800_000_000 + second, n, 100, 100_000) for n in range(conversations))
                db.executemany("INSERT INTO counts VALUES (?, ?, ?, ?)", rows)
        return (time.process_time() - begun) / 10, (folder / "peer.db").stat().st_size / 10 / conversations


def record(folder: Path, conversations: int) -> None:
    """Runs through a whole minute and its sum."""
    data = folder / "data"
    with (
        loaded(folder, 2, conversations, "--data-dir", data) as (daemon, _),
        closing(sqlite3.connect(data / "cemon.db")) as db,
    ):
        wait_for(lambda: daemon.get("status")["active_flows"] == conversations, "flows", 120)
        time.sleep(70 - (time.time() + 5) % 60)
        pid, (rows, size) = daemon.process.pid, stored(db)
        begun, storing, whole = time.monotonic(), thread_seconds(pid, "store", "traffic"), cpu_seconds(pid)
        time.sleep(60)
        seconds = time.monotonic() - begun
        storing, whole = (
            (thread_seconds(pid, "store", "traffic") - storing) / seconds,
            (cpu_seconds(pid) - whole) / seconds,
        )
        rows, size = (after - before for after, before in zip(stored(db), (rows, size), strict=True))
    plain, plain_size = plain_inserts(folder, conversations)
    row(
        conversations,
        rows,
        f"{storing:.1%}",
        f"{whole:.1%}",
        f"{storing / plain:.1f}",
        f"{size / rows:.1f}",
        f"{plain_size:.1f}",
    )


def stretch(db: sqlite3.Connection, minutes: int = DAY, seconds: int = 2 * HOUR) -> None:
    """Makes so many milliseconds of minutes and of seconds out of the last whole minute. The daemon then sums the hours."""
    last = db.execute("SELECT max(ended) FROM slices WHERE step = 60").fetchone()[0]
    start, end = (last - 1) // MINUTE * MINUTE, int(time.time() * 1000) // MINUTE * MINUTE
    number = first = db.execute("SELECT max(id) FROM slices").fetchone()[0]
    for step, length, block_length in ((60, minutes, HOUR), (1, seconds, MINUTE)):
        blocks: dict[tuple[int, int], int] = {}
        select = "SELECT id, block, started, ended FROM slices WHERE step = ? AND ended > ? AND ended <= ? AND id <= ?"
        originals = db.execute(select, (step, start, start + MINUTE, first)).fetchall()
        for minute in range(end - length, end, MINUTE):
            for old, old_block, started, ended in originals:
                number += 1
                if (block := blocks.setdefault((old_block, minute // block_length), number)) == number:
                    db.execute(
                        "INSERT INTO slice_keys SELECT ?, chunk, keys FROM slice_keys WHERE block = ?",
                        (block, old_block),
                    )
                db.execute("INSERT INTO slice_counts SELECT ?, counts FROM slice_counts WHERE id = ?", (number, old))
                db.execute(
                    "INSERT INTO slices SELECT step, ?, ?, kind, ?, ?, 0, folded, step = 1, bytes FROM slices WHERE (step, ended, id) = (?, ?, ?)",
                    (ended - start + minute, number, started - start + minute, block, step, ended, old),
                )
    db.execute("DELETE FROM slices WHERE id <= ?", [first])
    db.execute("INSERT OR REPLACE INTO marks VALUES ('slices/1', ?)", [end - seconds])


def median_ms(daemon: Daemon, route: str) -> str:
    return f"{statistics.median(timed(lambda: daemon.get(route)) for _ in range(7)) * 1e3:.0f} ms"


def ask(folder: Path, conversations: int) -> None:
    data = folder / "data"
    with closing(sqlite3.connect(data / "cemon.db")) as db:
        with db:
            stretch(db)
        with cemon(folder, "--data-dir", data, "--history-size", "20GB") as daemon:
            unsummed = "SELECT count(*) FROM slices WHERE step = 60 AND NOT rolled_up AND kind = 0"
            wait_for(lambda: db.execute(unsummed).fetchone()[0] <= 61, "hours", 600)
            link = daemon.get("traffic?group_by=link&from=-1d&limit=1")["items"][0]["key"]["link"]
            route = f"traffic?link={link}&from=-1d&limit=10"
            on_link = len(daemon.items(f"traffic?link={link}&from=-10m&group_by=src,dst,src_port,dst_port"))
            times = [median_ms(daemon, route + step) for step in ("", "&step=1h", "&step=10m", "&step=1m")]
            size = daemon.get("status")["history"]["bytes"]
    with closing(sqlite3.connect(folder / "peer.db")) as peer:
        top = "SELECT conversation, sum(bytes) FROM counts GROUP BY 1 ORDER BY 2 DESC LIMIT 10"
        plain = timed(lambda: peer.execute(top).fetchall())
    row(conversations, on_link, f"{size / 1e6:,.0f} MB", *times, f"{plain * 1e3:.0f} ms")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folders = {conversations: Path(name) / str(conversations) for conversations in (10_000, 100_000)}
        header(
            "Conversations",
            "Rows in a minute",
            "Storing, of a core",
            "The whole daemon",
            "Storing over plain inserts",
            "Bytes a row",
            "Plain",
        )
        for conversations, folder in folders.items():
            folder.mkdir()
            record(folder, conversations)
        header(
            "Conversations",
            "On the link",
            "The history",
            "Top ten",
            "With steps of 1 h",
            "10 min",
            "1 min",
            "Plain, on 10 s",
        )
        for conversations, folder in folders.items():
            ask(folder, conversations)
