"""What `--ovs` asks of the switch, and what it says when it cannot or will not read something."""

import os
import signal
import socket
import subprocess
import time

from lab.bridges import plain
from lab.crowd import crowded_bridge
from lab.daemon import CEMON, cemon
from lab.frames import udp
from lab.hosts import announce
from lab.processes import run, wait_for
from lab.traffic import await_dumps, expect_balance, settle, shown, watching


def notes(daemon):
    return " ".join(daemon.get("status")["sources"]["notes"])


def test_rules_without_a_pair_are_read_only_while_somebody_asks_and_are_then_fresh(ovs, tmp_path):
    hosts = plain(ovs)
    a, b = hosts[1, 1], hosts[1, 2]
    announce(hosts.values())
    ovs.ofctl("add-flow", "s1", "udp,tp_dst=9,actions=output:2")
    polled = lambda: daemon.get("cost")["purposes"]["polling"]["bytes"]

    def send(count):
        due = ovs.rules(1, "udp")[0].packets + count
        a.emit([udp(a.address, b.address, 1)] * count)
        wait_for(lambda: ovs.rules(1, "udp")[0].packets == due, "the rule's counter")
        return due

    def rests():
        before = polled()
        settle()
        return polled() == before

    with watching(tmp_path, ovs) as daemon:
        assert daemon.get("status")["poll"] == "auto"
        for route in ("flows", "top?by=bytes", "rules", None):
            wait_for(rests, "end of the polling")
            due = send(20)
            found = daemon.items(route) if route else daemon.post("query", {})["items"]
            [rule] = [it for it in found if it["match"].get("udp_dst") == 9]
            assert rule["packets"] == due and (not route or rule["bps"] == 0)
        wait_for(rests, "end of the polling")
        run(CEMON, "top", "--http", daemon.http)
        daemon.text("/metrics")
        assert rests()

        task = daemon.post("tasks", {"select": {"dst_port": 9}})["id"]
        settle()
        send(30)
        settle()
        assert sum(it["packets"] for it in daemon.items(f"tasks/{task}/reports")) == 30
    with watching(tmp_path, ovs, "--poll", "all") as daemon:
        assert not rests()


def test_a_large_cache_stretches_the_interval_and_a_larger_one_is_not_dumped(ovs, tmp_path):
    [(port, frames)] = crowded_bridge(ovs, 6_000)
    cache = lambda: daemon.get("status")["sources"]["cache"]
    with watching(tmp_path, ovs) as daemon:
        assert cache()["entries"] == 6_000 and cache()["interval"] > 1 and "stretched" in notes(daemon)
        ovs.receive(port, frames)
        wait_for(lambda: daemon.get("traffic")["bytes"] == 600_000, "bytes", 60)
        assert "stretched" in run(CEMON, "top", "--http", daemon.http)

    (tmp_path / "cemon.toml").write_text("[limits]\ncache_entries = 5000")
    with cemon(tmp_path, "--ovs", "--config", tmp_path / "cemon.toml", env=ovs.env) as daemon:
        wait_for(lambda: "6000 entries" in notes(daemon) and "would stall the switch" in notes(daemon), "note")
        assert not cache()["read"] and cache()["bytes"] < 10_000 and daemon.get("traffic")["partial"]
        ovs.appctl("revalidator/purge")
        wait_for(lambda: cache()["read"] and not notes(daemon), "reading of the emptied cache")


def test_many_ports_are_read_a_few_at_a_time_and_all_add_up(ovs, tmp_path):
    ovs.build([(1, 1)], version="15", host_ports=100)
    ovs.ofctl("add-flow", "s1", "actions=flood")
    with watching(tmp_path, ovs) as daemon:
        before = daemon.get("cost")
        for _ in range(6):
            ovs.inject(1, 1, [udp("10.0.0.1", "10.0.0.2", 1)] * 10)
            time.sleep(1)
        for port in (2, 50, 100):
            expect_balance(daemon, ovs.place(f"s1p{port}"), 6_000)
        after = daemon.get("cost")
        spent = after["purposes"]["ports"]["bytes"] - before["purposes"]["ports"]["bytes"]
        assert spent / (after["rounds"] - before["rounds"]) < 20_000


def test_a_switch_that_hangs_makes_the_answer_partial_and_nothing_is_lost(ovs, tmp_path):
    hosts = plain(ovs)
    a, b = hosts[1, 1], hosts[3, 1]
    announce(hosts.values())
    with watching(tmp_path, ovs) as daemon:
        a.emit([udp(a.address, b.address, 1)] * 50)
        settle()
        assert not daemon.get("traffic")["partial"]
        os.kill(ovs.pid, signal.SIGSTOP)
        try:
            wait_for(lambda: daemon.get("traffic")["partial"], "mark")
        finally:
            os.kill(ovs.pid, signal.SIGCONT)
        wait_for(lambda: not daemon.get("traffic?from=-2s")["partial"], "end of the mark")
        assert shown(daemon, "dst_host", "packets") == {(b.name,): 49}


def test_a_socket_that_is_missing_is_named_with_the_cure(tmp_path):
    env = os.environ | {"OVS_RUNDIR": str(tmp_path)}
    with cemon(tmp_path, "--ovs", "--ovn-sb", f"unix:{tmp_path}/sb.sock", env=env) as daemon:
        wait_for(lambda: all(f"{tmp_path}/{name}.sock" in notes(daemon) for name in ("db", "sb")), "notes")
        assert "OVS_RUNDIR" in notes(daemon) and f"{tmp_path}/db.sock" in daemon.log.read_text()
        assert daemon.get("traffic")["partial"]


def test_a_switch_that_hangs_is_reported_and_what_it_had_told_is_kept(ovs, tmp_path):
    hosts = plain(ovs)
    a, b = hosts[1, 1], hosts[1, 2]
    announce(hosts.values())
    # Beside a rule that names a pair, the cache's traffic waits for the rules' turn.
    ovs.ofctl("add-flow", "s1", "ip,nw_src=10.9.9.1,nw_dst=10.9.9.2,actions=drop")
    with watching(tmp_path, ovs) as daemon:
        a.emit([udp(a.address, b.address, 4000)] * 50)
        await_dumps(daemon, 1)
        os.kill(ovs.pid, signal.SIGSTOP)
        try:
            wait_for(lambda: "does not answer" in notes(daemon), "note", 8)
            assert daemon.get("traffic")["partial"]
            wait_for(lambda: shown(daemon, "dst_host", "packets") == {(b.name,): 49}, "the last dump's packets")
        finally:
            os.kill(ovs.pid, signal.SIGCONT)
        wait_for(lambda: not notes(daemon), "end of the note")
        settle()
        assert shown(daemon, "dst_host", "packets") == {(b.name,): 49}


def test_a_start_that_fails_while_the_database_is_read_ends_with_its_message_alone(ovs):
    plain(ovs)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = [CEMON, "run", "--ovs", "--http", "127.0.0.1:0", "--listen", f"127.0.0.1:{taken.getsockname()[1]}"]
        for _ in range(40):
            done = subprocess.run(words, env=ovs.env, capture_output=True, text=True, timeout=30)
            assert done.returncode == 1 and "already in use" in done.stderr and "panicked" not in done.stderr
