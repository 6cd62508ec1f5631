"""The history: what survives a restart, a kill, a full disk and a damaged file."""

import csv
import io
import json
import random
import sqlite3
import subprocess
import time
from contextlib import closing, contextmanager

import pytest

from lab.busy import BYTES_A_SECOND, end_flows, link_file, steady_switch
from lab.daemon import CEMON, cemon
from lab.processes import run, wait_for

START = time.monotonic() - 1000


@contextmanager
def monitored(folder, data, start=START, flags=()):
    with cemon(folder, "--data-dir", data, "--topology", link_file(folder), *flags) as daemon:
        first, _ = (steady_switch(dpid, start).connect(daemon.port) for dpid in (1, 2))
        wait_for(lambda: daemon.items("flows"), "flow")
        yield daemon, first


def export(data, *flags):
    return [json.loads(line) for line in run(CEMON, "export", "--data-dir", data, "--json", *flags).splitlines()]


def refusal(data):
    done = subprocess.run(
        [CEMON, "run", "--listen", "0", "--http", "0", "--data-dir", data], capture_output=True, text=True, timeout=20
    )
    assert done.returncode == 1
    return done.stderr


def test_after_fifty_kills_all_that_was_two_seconds_old_is_there_once(tmp_path):
    chance, data, start = random.Random(7), tmp_path / "data", time.monotonic() - 1000
    due, lives, count = set(), [], 1
    for _ in range(50):
        with monitored(tmp_path, data, start, ["--interval", "250ms"]) as (daemon, switch):
            begun, lasting, sent = time.time(), chance.uniform(0, 3.3), []
            while time.time() < begun + lasting:
                end_flows(switch, numbers := range(count, count := count + 20))
                sent.append((time.time(), numbers))
                time.sleep(chance.uniform(0, 0.04))
            daemon.process.kill()
            lives.append((begun, killed := time.time()))
        due.update(number for when, numbers in sent if when < killed - 2 for number in numbers)

    with monitored(tmp_path, data, start) as (daemon, _):
        stored = [flow["bytes"] for flow in daemon.items("flows?state=ended")]
    assert len(due) > 5000 and due <= set(stored) and len(stored) == len(set(stored))
    sums = {}
    for step in ("1s", "1m", "1h"):
        links = [row for row in export(data, "links", "--step", step) if row["src"].endswith("1:2")]
        matrix = export(data, "matrix", "--step", step)
        sums[step] = [sum(row["bytes"] for row in rows) for rows in (links, matrix)]
        measured = sum(row["measured"] for row in links)
        assert sum(row["bytes"] for row in links) == pytest.approx(measured * BYTES_A_SECOND, rel=0.05)
        # The rule's thousand seconds before the first start are not in it, and the times between the runs are.
        steady = sum(row["bytes"] for row in matrix if row["src"] == "10.0.0.1") / BYTES_A_SECOND
        assert killed - lives[0][0] - 3 < steady < time.monotonic() - start - 1000
        assert sum(row["bytes"] for row in matrix if row["src"] != "10.0.0.1") <= sum(stored)
    assert sums["1s"] == sums["1m"] == sums["1h"]
    seconds = [row["time"] for row in export(data, "cost", "--step", "1s")]
    assert all(any(begun - 2 < second < killed for second in seconds) for begun, killed in lives if killed - begun > 3)


def test_flows_tasks_and_series_go_on_after_a_restart_and_can_be_asked_for_by_time(tmp_path):
    data = tmp_path / "data"
    with monitored(tmp_path, data) as (daemon, switch):
        kept, gone = (daemon.post("tasks", {"name": name, "interval": "300ms"})["id"] for name in ("kept", "gone"))
        end_flows(switch, range(1, 11))
        wait_for(lambda: len(daemon.items("links/history?link=0x1:2")) >= 2, "points")
        daemon.text(f"/api/v1/tasks/{gone}", "DELETE")
        end_flows(switch, range(11, 13))
        wait_for(lambda: len(daemon.items("flows?state=ended")) == 12, "ends")
        (steady,) = daemon.items("flows")
    time.sleep(1)
    between = time.time()
    with monitored(tmp_path, data) as (daemon, switch):
        end_flows(switch, range(13, 20))
        sizes = lambda query: [flow["bytes"] for flow in daemon.items(query)]
        wait_for(lambda: sizes("flows?state=ended") == list(range(1, 20)), "ends")
        assert sizes(f"flows?state=ended&to={between}") == list(range(1, 13))
        assert sizes(f"flows?state=ended&from={between}&src=10.1.0.16/28") == [16, 17, 18, 19]
        assert sizes("top?state=ended&by=bytes&src=10.1.0.0/30") == [3, 2, 1]
        assert [it["flow_count"] for it in daemon.items(f"sizes?to={between}")] == [1, 2, 4, 5]
        assert [task["id"] for task in daemon.items("tasks")] == [kept]
        assert [flow["id"] for flow in daemon.items("flows")] == [steady["id"]]
        assert daemon.post("tasks", {})["id"] == gone + 1
        reports = wait_for(
            lambda: (it := daemon.items(f"tasks/{kept}/reports?from=0"))[-1]["ended"] > between and it, "report"
        )
        assert [report["number"] for report in reports] == list(range(1, len(reports) + 1))
        assert daemon.items(f"tasks/{gone}/reports")
        points = daemon.items(f"links/history?link=0x1:2&to={between}")
        assert [point["bps"] for point in points] == pytest.approx([8 * BYTES_A_SECOND] * len(points), rel=0.1)
        assert daemon.items(f"links?to={between}")[0]["bytes"] == sum(point["bytes"] for point in points)
        assert sum(it["bytes"] for it in daemon.items(f"matrix?to={between}") if it["src"].startswith("10.1")) >= 55
    table = list(csv.DictReader(io.StringIO(run(CEMON, "export", "--data-dir", data, "--to", between))))
    assert [(row["src"], row["src_port"], row["bytes"]) for row in table] == [
        (f"10.1.0.{n}", str(n), str(n)) for n in range(1, 13)
    ]
    assert {row["task"] for row in export(data, "reports")} >= {kept, gone}


def test_what_is_older_than_the_retention_goes(tmp_path):
    with monitored(tmp_path, tmp_path / "data", flags=["--retention", "2s"]) as (_, switch):
        end_flows(switch, range(1, 6))
        wait_for(lambda: len(export(tmp_path / "data")) == 5, "flows")
        wait_for(lambda: not export(tmp_path / "data"), "end of their time", 6)


@pytest.fixture
def stored(tmp_path):
    with monitored(tmp_path, tmp_path / "data") as (daemon, switch):
        end_flows(switch, range(1, 2001))
        wait_for(lambda: len(daemon.items("flows?state=ended")) == 2000, "ends")
    with closing(sqlite3.connect(tmp_path / "data/cemon.db")) as db:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    return tmp_path / "data/cemon.db"


DAMAGE = {
    "header": lambda data: b"not a database!!" + data[16:],
    "middle": lambda data: data[: len(data) // 2] + b"\xee" * 9000 + data[len(data) // 2 + 9000 :],
    "cut": lambda data: data[: len(data) // 2],
    "empty": lambda data: b"",
    "foreign": lambda data: data[:68] + bytes(4) + data[72:],
}


@pytest.mark.parametrize("kind", [*DAMAGE, "newer"])
def test_a_damaged_or_newer_file_is_refused_and_left_as_it_is(stored, kind):
    data = stored.read_bytes()
    data = DAMAGE[kind](data) if kind in DAMAGE else data[:63] + b"\x63" + data[64:]
    stored.write_bytes(data)
    message = refusal(stored.parent)
    assert str(stored) in message and ("format 99, from a newer" if kind == "newer" else "is damaged") in message
    assert stored.read_bytes() == data


def test_a_second_daemon_is_refused_and_the_first_goes_on(stored, tmp_path):
    with monitored(tmp_path, stored.parent) as (_, switch):
        assert "another cemon is using" in refusal(stored.parent)
        end_flows(switch, range(2001, 2002))
        wait_for(lambda: len(export(stored.parent)) == 2001, "flow")


def test_on_a_full_disk_monitoring_goes_on_and_the_history_catches_up(root, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", disk)

    def fill():
        with pytest.raises(OSError, match="No space"):
            (disk / "filler").write_bytes(bytes(16 << 20))

    def is_monitoring(daemon):
        before = daemon.items("flows")[0]["bytes"]
        return wait_for(lambda: daemon.items("flows")[0]["bytes"] > before, "reading", 5)

    try:
        with monitored(tmp_path, disk / "data") as (daemon, switch):
            end_flows(switch, range(1, 101))
            wait_for(lambda: len(export(disk / "data")) == 100, "flows")
            fill()
            end_flows(switch, range(101, 3001))
            assert "disk" in wait_for(lambda: daemon.get("status")["history"]["fault"], "fault")
            assert "\ncemon_history_writable 0" in daemon.text("/metrics") and is_monitoring(daemon)
            assert len(daemon.items("flows?state=ended")) == 3000
            (disk / "filler").unlink()
            wait_for(lambda: not daemon.get("status")["history"]["fault"], "recovery")
        assert daemon.log.read_text().count("is the disk full?") == 1
        fill()
        for folder in ("data", "new"):
            with monitored(tmp_path, disk / folder) as (daemon, _):
                assert is_monitoring(daemon) and wait_for(lambda: daemon.get("status")["history"]["fault"], "fault")
        (disk / "filler").unlink()
        assert [flow["bytes"] for flow in export(disk / "data")] == list(range(1, 3001))
    finally:
        run("umount", disk)
