"""A restart loses nothing: flows keep their ids and totals, and each byte is in the history once."""

import random
import threading
import time
from contextlib import contextmanager

import pytest

from lab.bridges import plain
from lab.busy import link_file
from lab.daemon import cemon
from lab.frames import host, udp
from lab.hosts import announce
from lab.ovs import LINE
from lab.processes import free_port, wait_for
from lab.routed import take_over, totals
from lab.scripted import Rule, Switch, addresses
from lab.traffic import eventually, expect_balance, settle, shown, watching


@contextmanager
def steadily(send):
    """Calls `send` twenty times a second, from a thread of its own."""
    stop = threading.Event()

    def repeat():
        while not stop.wait(0.05):
            send()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def equals(found, due):
    eventually(lambda: [] if (now := found()) == due else [f"{now} is shown, and {due} is due"])


def booked(daemon, unit="packets", **filters):
    return {port: amount for (port,), amount in shown(daemon, "src_port", unit, **filters).items() if port}


def rule(number, packets=0):
    return Rule(number, size=100 * packets, packets=packets, extra=addresses(f"10.0.0.{number}", "10.0.1.1"))


def listed(daemon, query):
    return {flow["id"]: (flow["match"]["udp_src"], flow["packets"]) for flow in daemon.items(f"flows?{query}")}


def test_after_fifty_kills_under_traffic_totals_are_the_counters_and_each_byte_is_booked_once(ovs, tmp_path):
    ovs.build(LINE)
    ports, port, chance = range(1001, 1013), free_port(), random.Random(5)
    for switch, way in (
        (1, "in_port=1,{},actions=102"),
        (2, "in_port=101,{},actions=103"),
        (3, "in_port=102,{},actions=1"),
    ):
        rules = (way.format(f"udp,nw_src=10.1.0.{n - 1000},nw_dst={host(3)},udp_src={n}") for n in ports)
        ovs.ofctl("add-flows", f"s{switch}", "-", stdin="\n".join(rules))
    flags = ["--data-dir", tmp_path / "data", "--topology", ovs.topology_file(), "--interval", "500ms"]
    flags += [word for n in (1, 2, 3) for word in ("--connect", f"unix:{ovs.folder}/s{n}.mgmt")]
    frames = [udp(f"10.1.0.{n - 1000}", host(3), n) for n in ports]
    with cemon(tmp_path, *flags, port=port) as daemon:
        wait_for(lambda: len(daemon.items("flows")) == 12 and daemon.items("links/history?link=0x1:102"), "flows")
        ovs.inject(1, 1, frames)
        equals(lambda: totals(daemon), dict.fromkeys(ports, 1))
        settle()
        ids = {flow["match"]["udp_src"]: (flow["id"], flow["started"]) for flow in daemon.items("flows")}
    with steadily(lambda: ovs.inject(1, 1, chance.sample(frames, 6))):
        for _ in range(50):
            with cemon(tmp_path, *flags, port=port) as daemon:
                time.sleep(chance.uniform(0, 2.5))
                daemon.process.kill()
            time.sleep(chance.uniform(0, 0.5))
    ovs.revalidate()
    counters = {n: ovs.rules(1, f"udp,udp_src={n}")[0] for n in ports}
    with cemon(tmp_path, *flags, port=port) as daemon:
        equals(lambda: totals(daemon), {n: it.packets for n, it in counters.items()})
        equals(lambda: booked(daemon, "bytes"), {n: it.bytes for n, it in counters.items()})
        assert {it["match"]["udp_src"]: (it["id"], it["started"]) for it in daemon.items("flows?state=all")} == ids
        carried = sum(it.bytes for it in counters.values())
        equals(lambda: sum(pair["bytes"] for pair in daemon.items("matrix?from=-10m")), carried)
        equals(lambda: sum(point["bytes"] for point in daemon.items("links/history?link=0x1:102&from=-10m")), carried)
        expect_balance(daemon, "0x1:102", carried)


def test_on_plain_bridges_the_cache_goes_on_through_kills(ovs, tmp_path):
    hosts, chance, flags = plain(ovs), random.Random(2), ["--data-dir", tmp_path / "data"]
    announce(hosts.values())
    src, dst, frame = hosts[1, 1], hosts[3, 1], udp(host(1), host(3), 7, 9, 500)
    with watching(tmp_path, ovs, *flags):
        before = ovs.sent(dst.interface)
    with steadily(lambda: src.emit([frame] * 3)):
        for _ in range(12):
            with cemon(tmp_path, "--ovs", *flags, env=ovs.env) as daemon:
                time.sleep(chance.uniform(0, 2.5))
                daemon.process.kill()
            time.sleep(chance.uniform(0, 1))
    with watching(tmp_path, ovs, *flags) as daemon:
        carried = ovs.sent(dst.interface).bytes - before.bytes
        # The packet that makes an entry is not counted by it.
        assert shown(daemon, "src_host,dst_host").keys() == {(src.name, dst.name)}
        assert carried - 3 * 500 <= shown(daemon, "src_host").total() <= carried
        expect_balance(daemon, dst.place, carried)


def test_in_controller_mode_routed_flows_go_on(ovs, tmp_path):
    ovs.build(LINE)
    port, flags = free_port(), ["--mode", "controller", "--idle-timeout", "120s", "--data-dir", tmp_path / "data"]
    frames = [udp(host(1), host(3), n) for n in (1001, 1002)]
    with cemon(tmp_path, *flags, port=port) as daemon:
        take_over(ovs, daemon)
        ovs.inject(1, 1, frames)
        wait_for(lambda: len(totals(daemon)) == 2, "flows")
        settle()
        ovs.inject(1, 1, frames * 5)
        settle()
        before = listed(daemon, "state=all")
    ovs.inject(1, 1, frames * 20)
    with cemon(tmp_path, *flags, port=port) as daemon:
        due = {id: (n, packets + 20) for id, (n, packets) in before.items()}
        equals(lambda: listed(daemon, "state=all"), due)
        equals(lambda: booked(daemon), dict(due.values()))
        assert daemon.faults() == {}


@pytest.mark.parametrize("how", ["terminate", "kill"])
def test_what_passed_meanwhile_is_booked_to_that_time_and_no_id_is_used_again(tmp_path, how):
    flags = ["--data-dir", tmp_path / "data", "--topology", link_file(tmp_path)]
    switch = Switch(1, *(rule(n, 5) for n in (1, 2, 3)))
    stays, goes, is_replaced = switch.rules
    with cemon(tmp_path, *flags) as daemon:
        switch.connect(daemon.port)
        wait_for(lambda: len(daemon.items("flows")) == 3, "flows")
        settle()
        ids = {n: id for id, (n, _) in listed(daemon, "").items()}
        getattr(daemon.process, how)()
    stopped = time.time()
    time.sleep(2)
    stays.packets, stays.size = 1005, 100_500
    switch.rules = [stays, rule(is_replaced.port, 2), rule(4, 30)]
    time.sleep(2)
    with cemon(tmp_path, *flags) as daemon:
        assert listed(daemon, "state=all") == {ids[n]: (n, 5) for n in (1, 2, 3)}
        switch.connect(daemon.port)
        time.sleep(0.5)
        started = time.time()
        equals(lambda: listed(daemon, "state=ended"), {ids[it.port]: (it.port, 5) for it in (goes, is_replaced)})
        assert all(flow["tail_unmeasured"] for flow in daemon.items("flows?state=ended"))
        equals(lambda: sorted(listed(daemon, "").values()), [(1, 1005), (3, 2), (4, 30)])
        assert [id for id in listed(daemon, "") if id <= max(ids.values())] == [ids[1]]

        equals(lambda: booked(daemon, **{"from": stopped - 2, "to": started}), {1: 1000, 3: 2, 4: 30})
        assert booked(daemon, **{"from": started}) == {} and booked(daemon, to=stopped - 2) == {}
        during = daemon.get(f"traffic?from={stopped + 1}&to={stopped + 3}&src_port=1&step=1s")
        assert during["partial"] and 25_000 < during["bytes"] < 50_000
        flow = daemon.items(f"flows?from={stopped - 2}&ids={ids[1]}")[0]
        assert (flow["bytes"], flow["range_bytes"]) == (100_500, 100_000) and flow["started"] < stopped


def test_with_a_long_interval_flows_outlive_a_kill_before_their_first_round(tmp_path):
    flags, switch = (
        ["--data-dir", tmp_path / "data", "--interval", "60s"],
        Switch(1, *(rule(n, n) for n in range(1, 21))),
    )
    with cemon(tmp_path, *flags) as daemon:
        switch.connect(daemon.port)
        before = wait_for(lambda: len(found := listed(daemon, "")) == 20 and found, "flows")
        time.sleep(3)
        daemon.process.kill()
    with cemon(tmp_path, *flags) as daemon:
        Switch(1, *(rule(n) for n in range(101, 121))).connect(daemon.port)
        equals(lambda: listed(daemon, "state=ended"), before)
        assert len(listed(daemon, "state=all&from=-1h")) == 40


def test_in_the_other_mode_the_flows_of_the_last_run_end(tmp_path):
    switch = Switch(1, rule(1, 5))
    with cemon(tmp_path, "--data-dir", tmp_path / "data") as daemon:
        switch.connect(daemon.port)
        before = wait_for(lambda: listed(daemon, ""), "flow")
    with cemon(tmp_path, "--data-dir", tmp_path / "data", "--mode", "controller") as daemon:
        equals(lambda: listed(daemon, "state=ended"), before)
        assert listed(daemon, "") == {}
