"""The archive keeps the members' minutes through outages of each side, and counts none twice."""

import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import ExitStack, closing

from lab.daemon import CEMON
from lab.fleet import Senders, await_fleet, member
from lab.nats import nats
from lab.processes import frozen, wait_for
from lab.traffic import shown

A, B = ("10.0.0.1", "10.0.0.2"), ("10.0.0.3", "10.0.0.4")


def next_minute():
    """Returns a moment after this minute has been summed."""
    time.sleep(60 - time.time() % 60 + 4)


def test_traffic_outlives_a_machine_and_a_history_in_memory(tmp_path):
    (tmp_path / "names.toml").write_text('[names]\n"10.0.0.1" = "db-1"')
    on_disk = ["--data-dir", tmp_path / "disk", "--config", tmp_path / "names.toml"]
    archiving = ["--data-dir", tmp_path / "kept", "--archive"]
    with nats(tmp_path, 1) as servers, ExitStack() as stack:
        start = lambda name, *flags: stack.enter_context(member(tmp_path, servers, name, *flags))
        disk, memory, keeper = start("disk", *on_disk), start("memory"), start("keeper", *archiving)
        first, second = Senders(1, [A]).attach(disk), Senders(2, [B]).attach(memory)
        await_fleet([disk, memory, keeper], 2)
        wait_for(lambda: disk.get("status")["archive"], "archive")
        time.sleep(5)
        first.send({A: 1_000})
        second.send({B: 20_000})
        wait_for(lambda: shown(keeper, "src,dst") == {A: 1_000, B: 20_000}, "traffic")

        # The minute ends while there is no server. Then it waits in the stream, through a restart, for the archive.
        keeper.process.kill()
        servers.stop(0, signal.SIGKILL)
        next_minute()
        faults = lambda: [it.get("status")["archive"]["fault"] for it in (disk, memory)]
        wait_for(lambda: all("minutes wait here" in (fault or "") for fault in faults()), "complaint")
        servers.start(0)
        wait_for(lambda: faults() == [None, None], "publication", 60)
        servers.stop(0)
        servers.start(0)

        # One member forgets what it has sent, and the other its whole history.
        for daemon in (disk, memory):
            daemon.process.kill()
            daemon.process.wait()
        with closing(sqlite3.connect(tmp_path / "disk/cemon.db")) as db, db:
            db.execute("DELETE FROM marks WHERE name LIKE 'published/%'")
        disk, memory, keeper = start("disk", *on_disk), start("memory"), start("keeper", *archiving)
        first.attach(disk), second.attach(memory)
        await_fleet([disk, memory, keeper], 2)
        second.send({B: 300_000})
        first.send({A: 4_000})
        due = {("db-1", A[1]): 5_000, B: 320_000}
        wait_for(lambda: shown(disk, "src_host,dst_host") == due, "the archive's part of the traffic", 60)

        next_minute()
        until = int(time.time() // 60 * 60) - 2
        archived = lambda name: closing(sqlite3.connect(tmp_path / f"kept/archive/{name}/cemon.db"))

        def has_last_minute(name):
            with archived(name) as db:
                return (
                    db.execute("SELECT count(*) FROM slices WHERE kind < 2 AND ended > ?", [until * 1000]).fetchone()[0]
                    > 1
                )

        wait_for(lambda: has_last_minute("disk") and has_last_minute("memory"), "last minute", 60)
        assert shown(memory, "src_host,dst_host") == due
        with frozen(keeper.process):
            lacking = disk.get("traffic?from=-10m")
            assert (lacking["bytes"], lacking["partial"], lacking["missing"]) == (305_000, True, ["keeper"])
        for daemon in (disk, memory):
            daemon.process.kill()
            daemon.process.wait()
        shutil.rmtree(tmp_path / "disk")
        assert shown(keeper, "src_host,dst_host") == due
        assert shown(keeper, "instance", link="0x1:2") == {("disk",): 5_000}
        assert keeper.get("traffic?from=-10m")["missing"] == ["disk", "memory"]
        past = keeper.get(f"traffic?from=-10m&to={until}&step=1m")
        assert (
            past["missing"] == [] and sum(point["bytes"] for it in past["items"] for point in it["series"]) == 325_000
        )

        rival = start("rival", "--data-dir", tmp_path / "other", "--archive")
        complaint = "keeper keeps the archive already, so this member does not"
        wait_for(lambda: rival.get("status")["archive"]["fault"] == complaint, "complaint")
        assert shown(rival, "src_host,dst_host") == due


def test_an_archive_needs_a_folder_and_a_cluster(tmp_path):
    for flags, message in (
        (["--nats", "127.0.0.1:1"], "needs --data-dir"),
        (["--data-dir", tmp_path], "needs a server"),
    ):
        done = subprocess.run([CEMON, "run", "--archive", *flags], capture_output=True, text=True, timeout=20)
        assert done.returncode == 2 and message in done.stderr
