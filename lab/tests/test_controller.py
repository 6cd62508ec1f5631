"""Controller mode on real Open vSwitch."""

import random
import signal
import socket
import time

import pytest

from lab.capture import capture
from lab.daemon import cemon
from lab.floor import over_the_floor
from lab.frames import host, udp
from lab.ovs import ABILENE, LINE, SQUARE, link_port
from lab.processes import free_port, wait_for
from lab.routed import await_links, take_over, totals

CONTROLLER = ["--mode", "controller", "--interval", "500ms"]
both_versions = pytest.mark.parametrize("version", ["10", "13"])


def send(ovs, src, dst, port, count=1):
    ovs.inject(src, 1, [udp(host(src), host(dst), port)] * count)


def record_host(ovs, switch):
    """Returns a function that counts the packets from host 1 which a switch has since sent to its own host."""
    path = ovs.folder / "host.pcap"
    ovs.vsctl("set", "interface", f"s{switch}p1", f"options:tx_pcap={path}")
    return lambda: path.read_bytes().count(socket.inet_aton(host(1)) + socket.inet_aton(host(switch)))


@pytest.mark.parametrize(
    ("version", "scheme", "patch"), [("10", "mcps", True), ("13", "mcps", False), ("13", "best", True)]
)
def test_totals_grow_exactly_and_the_books_agree_with_tshark(root, ovs, tmp_path, version, scheme, patch):
    ovs.build(ABILENE, version, patch=patch)
    chance, port = random.Random(1), free_port()
    pairs = {1000 + n: chance.sample(ovs.switches, 2) for n in range(200)}
    flags = [*CONTROLLER, "--scheme", scheme, "--idle-timeout", "7s", "--rebuild", "1s"]
    with capture(tmp_path, port) as wire, cemon(tmp_path, *flags, port=port) as daemon:
        take_over(ovs, daemon)
        expected, seen = {}, {}
        # Flows start in two waves, so that the plan moves while the first ones are busy.
        for wave in (list(pairs)[:40], list(pairs)[40:]):
            for flow in wave:
                send(ovs, *pairs[flow], flow)
            wait_for(lambda wave=wave: all(totals(daemon).get(flow) for flow in wave), "first packets")
            time.sleep(1.2)
            expected |= {flow: count for flow, count in totals(daemon).items() if flow in wave}
            for _ in range(3):
                for flow in expected:
                    count = chance.randint(1, 3)
                    send(ovs, *pairs[flow], flow, count)
                    expected[flow] += count
                time.sleep(0.3)
                now = totals(daemon)
                assert all(seen.get(flow, 0) <= now[flow] <= expected[flow] for flow in expected)
                seen = now
        wait_for(lambda: totals(daemon, "active") == expected, "exact totals", 5)
        wait_for(lambda: not daemon.items("flows"), "end of the flows")
        assert totals(daemon, "ended") == expected
        assert daemon.faults().keys() <= {"overrun"}
        cost = daemon.get("cost")
    assert cost["bytes"] == pytest.approx(wire.payload_bytes(), rel=0.01)
    assert cost["wire"]["polling"] < min(cost["wire"]["per_flow"], cost["wire"]["poll_all"])


def test_busy_flows_are_read_at_the_floor(root, ovs, tmp_path):
    assert 0.9 <= over_the_floor(ovs, tmp_path, 500, 3) <= 1.1


def test_idle_flows_are_read_below_the_floor(root, ovs, tmp_path):
    assert 0.1 <= over_the_floor(ovs, tmp_path, 1000, 5, busy=0.1, same=False) <= 0.6


@both_versions
def test_a_flow_survives_a_failed_link_and_a_restart(ovs, tmp_path, version):
    ovs.build(SQUARE, version, patch=False)
    with cemon(tmp_path, *CONTROLLER, "--idle-timeout", "60s") as daemon:
        take_over(ovs, daemon)
        delivered = record_host(ovs, 3)
        send(ovs, 1, 3, 7)
        wait_for(lambda: totals(daemon) == {7: 1}, "first packet")
        send(ovs, 1, 3, 7, 9)
        wait_for(lambda: totals(daemon) == {7: 10}, "ten packets")
        middle = int(daemon.items("flows")[0]["path"][1], 16)
        ovs.vsctl("del-port", f"s{middle}p{link_port(3)}")
        path = [f"{switch:016x}" for switch in (1, 6 - middle, 3)]
        wait_for(lambda: daemon.items("flows")[0]["path"] == path, "new path")
        time.sleep(0.2)
        send(ovs, 1, 3, 7, 10)
        wait_for(lambda: totals(daemon) == {7: 20}, "total that carries on")
        assert ovs.rules(middle, "udp") == []
        daemon.process.kill()
    send(ovs, 1, 3, 7, 10)
    with cemon(tmp_path, *CONTROLLER, port=daemon.port) as daemon:
        wait_for(
            lambda: [(f["path"], f["packets"]) for f in daemon.items("flows?state=all")] == [(path, 30)], "adoption"
        )
        assert delivered() == 30
        daemon.process.send_signal(signal.SIGINT)
        assert daemon.process.wait(5) == 0


@both_versions
def test_other_rules_are_measured_and_a_full_table_is_reported(ovs, tmp_path, version):
    ovs.build(LINE, version)
    with cemon(tmp_path, *CONTROLLER) as daemon:
        take_over(ovs, daemon)
        ovs.ofctl("add-flow", "s1", "priority=500,udp,tp_src=77,actions=drop")
        send(ovs, 1, 3, 77, 5)
        wait_for(lambda: totals(daemon) == {77: 5}, "foreign rule", 5)

        limit = ["--id=@t", "create", "flow_table", "flow_limit=6", "overflow_policy=refuse"]
        ovs.vsctl("--", *limit, "--", "set", "bridge", "s2", "flow_tables:0=@t")
        delivered = record_host(ovs, 3)
        room = 6 - len(ovs.rules(2, ""))
        for count, port in enumerate(range(100, 101 + room), 1):
            ovs.inject(1, 1, [udp(host(1), host(3), port)])
            wait_for(lambda count=count: delivered() == count, "delivery up to the first refusal")
        assert len(ovs.rules(2, "udp")) == room > 0
        assert daemon.faults()["table_full"] == 1
        ovs.inject(1, 1, [udp(host(1), host(3), port) for port in range(200, 220)])
        wait_for(lambda: delivered() == room + 21, "delivery past the full table")
        # The switch is spared for a second after each refusal. Later each new flow may try it once.
        assert daemon.faults()["table_full"] <= 21
        assert "table is full" in daemon.log.read_text()
        assert len(ovs.rules(1, "udp,tp_src=77")) == 1

        ovs.ofctl("del-flows", "s1", "udp,tp_src=77")
        wait_for(lambda: totals(daemon, "ended").get(77) == 5, "end of the foreign rule")


def test_two_thousand_new_flows_in_a_second_are_admitted(ovs, tmp_path):
    ovs.build(LINE)
    with cemon(tmp_path, *CONTROLLER) as daemon:
        take_over(ovs, daemon)
        ovs.inject(1, 1, [udp(host(1), host(3), 1000 + n) for n in range(2000)])
        wait_for(lambda: sum(count > 0 for count in totals(daemon).values()) == 2000, "2,000 flows")
        assert "packet_dropped" not in daemon.faults()


def test_a_misbehaving_peer_loses_only_its_own_connection(ovs, tmp_path):
    ovs.build(LINE)
    hello = bytes.fromhex("0400000800000001")
    with cemon(tmp_path, *CONTROLLER) as daemon:
        take_over(ovs, daemon)
        since = [switch["since"] for switch in daemon.items("switches")]
        for nonsense in (
            b"GET / HTTP/1.1\r\n\r\n",
            hello + bytes(8),
            hello + b"\xff" * 64,
            bytes.fromhex("0300000800000001"),
        ):
            with socket.create_connection(("127.0.0.1", daemon.port), timeout=5) as peer:
                peer.sendall(nonsense)
                while peer.recv(4096):
                    pass
        await_links(ovs, daemon)
        assert [switch["since"] for switch in daemon.items("switches")] == since
        assert "the switch offers OpenFlow 1.2" in daemon.log.read_text()
        send(ovs, 1, 3, 7)
        wait_for(lambda: totals(daemon) == {7: 1}, "a flow")
