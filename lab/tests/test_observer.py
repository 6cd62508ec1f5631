"""Observer mode on real Open vSwitch, with rules that another program installs."""

import json
import os
import random
import signal
import time

import pytest

from lab import certificates
from lab.capture import capture
from lab.daemon import CEMON, cemon
from lab.frames import host, udp
from lab.ovs import LINE, link_port
from lab.processes import data_file, free_port, run, wait_for
from lab.routed import totals

CHAIN = [(1, 2), (2, 3), (3, 4)]
# Hello, echoes, features, experimenter (to cancel a monitor), statistics, and from 1.3 on set-async.
READING = {"10": {0, 2, 3, 4, 5, 16}} | dict.fromkeys(["13", "14", "15"], {0, 2, 3, 4, 5, 18, 28})


def path(src, dst):
    return list(range(src, dst + 1) if src < dst else range(src, dst - 1, -1))


def rules(flows, with_ports=True):
    """Each switch's rules for flows along the chain."""
    lines = {}
    for flow, (src, dst) in flows.items():
        switches = path(src, dst)
        inputs, outputs = [1, *map(link_port, switches[:-1])], [*map(link_port, switches[1:]), 1]
        for switch, in_port, out_port in zip(switches, inputs, outputs, strict=True):
            fields = f"udp,nw_src={host(src)},nw_dst={host(dst)},tp_src={flow},tp_dst=9"
            lines.setdefault(switch, []).append(
                f"{f'in_port={in_port},' * with_ports}{fields},actions=output:{out_port}"
            )
    return lines


def install(ovs, lines):
    for switch, own in lines.items():
        ovs.ofctl("add-flows", f"s{switch}", "-", stdin="\n".join(own))


def send(ovs, flows, count):
    for switch in ovs.switches:
        ovs.inject(
            switch, 1, [udp(host(src), host(dst), flow) for flow, (src, dst) in flows.items() if src == switch] * count
        )


def paths(daemon):
    return sorted(
        (flow["match"]["udp_src"], [int(dpid, 16) for dpid in flow["path"]]) for flow in daemon.items("flows")
    )


def rounds_missed(messages, interval):
    """How often a switch had a request unanswered, without a break, for three quarters of an interval."""
    missed, waiting, since = 0, {}, {}
    for message in (message for message in messages if message.statistics is not None):
        xids = waiting.setdefault(message.connection, set())
        if message.to_switch:
            # One answer can call for the next request, so a short gap is no break.
            start, end = since.get(message.connection, (0, 0))
            since[message.connection] = (start if xids or message.time - end < 0.1 else message.time, message.time)
            xids.add(message.xid)
        elif message.xid in xids:
            start, end = since[message.connection]
            missed += int((message.time - start) / interval / 0.75) - int((end - start) / interval / 0.75)
            since[message.connection] = (start, message.time)
            xids.discard(message.xid)
    return missed


@pytest.mark.parametrize(("version", "with_ports"), [("10", True), ("13", True), ("14", False), ("15", True)])
def test_flows_are_followed_exactly_below_the_floor_when_idle_and_nothing_is_written(
    root, ovs, tmp_path, version, with_ports
):
    ovs.build(CHAIN, version)
    chance, port = random.Random(4), free_port()
    flows = {1000 + n: chance.sample(ovs.switches, 2) for n in range(200)}
    install(ovs, rules(flows, with_ports))
    send(ovs, flows, 1)
    with (
        capture(tmp_path, port) as wire,
        cemon(tmp_path, "--topology", ovs.topology_file(), "--interval", "500ms", port=port) as daemon,
    ):
        ovs.attach(port, service=True)
        wait_for(lambda: paths(daemon) == [(flow, path(*ends)) for flow, ends in flows.items()], "paths")
        send(ovs, flows, 2)
        wait_for(lambda: totals(daemon) == dict.fromkeys(flows, 3), "totals")
        time.sleep(1)
        before, begun = daemon.get("cost"), time.time()
        time.sleep(2)
        floor, ended = daemon.get("cost")["wire"]["floor"] - before["wire"]["floor"], time.time()

        install(ovs, rules({7: (1, 4)}, with_ports))
        send(ovs, {7: (1, 4)}, 4)
        wait_for(lambda: (7, [1, 2, 3, 4]) in paths(daemon) and totals(daemon)[7] == 4, "new flow")
        ovs.ofctl("mod-flows", "s2", "udp,tp_src=7,actions=output:1")
        wait_for(lambda: [it for it in paths(daemon) if it[0] == 7] == [(7, [1, 2]), (7, [3, 4])], "changed flow")
        for switch in ovs.switches:
            ovs.ofctl("del-flows", f"s{switch}", "udp,tp_src=1000")
        wait_for(lambda: totals(daemon, "ended") == {1000: 3}, "ended flow")
        faults = daemon.faults()
        assert ("OpenFlow 1.0 hides" in daemon.log.read_text()) == (version == "10")
    messages = wire.messages()
    assert {message.kind for message in messages if message.to_switch} <= READING[version]
    # On a busy machine a switch may miss a round, but only by being slow to answer.
    assert faults.keys() <= {"overrun"}
    assert faults.get("overrun", 0) <= rounds_missed(messages, 0.5)
    spent = sum(len(message.data) for message in messages if begun <= message.time < ended)
    print(f"1.{version[1]}: {spent / floor:.3f} of the floor")
    assert 0 < spent <= 0.25 * floor


@pytest.mark.installed
def test_versions_mix_and_every_way_of_attaching_reconnects(ovs, tmp_path):
    ovs.build(CHAIN)
    install(ovs, rules({7: (1, 4)}))
    send(ovs, {7: (1, 4)}, 3)
    cert, key, authority = certificates.issue(tmp_path, "ca", "switch")
    ovs.vsctl("set-ssl", key, cert, authority)
    tcp, tls, port = free_port(), free_port(), free_port()
    for switch, version, target in (
        (1, 10, f"ptcp:{tcp}:127.0.0.1"),
        (2, 13, f"pssl:{tls}:127.0.0.1"),
        (3, 14, f"ssl:127.0.0.1:{port}"),
    ):
        create = ["--id=@c", "create", "controller", f'target="{target}"', "type=service", "max_backoff=1000"]
        ovs.vsctl("--", *create, "--", "set", "bridge", f"s{switch}", "controller=@c", f"protocols=OpenFlow{version}")
    ovs.vsctl("set", "bridge", "s4", "protocols=OpenFlow15")
    targets = [f"tcp:127.0.0.1:{tcp}", f"tls:127.0.0.1:{tls}", f"unix:{ovs.folder}/s4.mgmt"]
    flags = [
        "--topology",
        ovs.topology_file(),
        *certificates.flags(tmp_path),
        *(f"--connect={target}" for target in targets),
    ]
    with cemon(tmp_path, *flags, port=port) as daemon:
        wait_for(lambda: paths(daemon) == [(7, [1, 2, 3, 4])] and totals(daemon) == {7: 3}, "flow")
        switches = daemon.items("switches")
        assert [switch["version"] for switch in switches] == ["1.0", "1.3", "1.4", "1.5"]
        ovs.appctl("bridge/reconnect")
        send(ovs, {7: (1, 4)}, 3)
        again = lambda: zip(switches, daemon.items("switches"), strict=True)
        wait_for(lambda: all(new["connected"] and new["since"] > old["since"] for old, new in again()), "reconnection")
        wait_for(lambda: totals(daemon) == {7: 6}, "total")


@pytest.mark.installed
def test_local_bridges_give_pipelines_groups_meters_and_a_reloaded_configuration(ovs, tmp_path, monkeypatch):
    ovs.build(LINE, patch=False)
    monkeypatch.setenv("OVS_RUNDIR", str(ovs.folder))
    ovs.ofctl("add-group", "s1", "group_id=4,type=all,bucket=output:102")
    ovs.ofctl("add-meter", "s1", "meter=5,pktps,stats,band=type=drop,rate=1000")
    tagged = "priority=9,in_port={},dl_vlan=10,udp,tp_src=1,actions={}"
    install(ovs, {
        1: ["in_port=1,udp,tp_src=1,actions=push_vlan:0x8100,set_field:4106->vlan_vid,output:102",
            "udp,tp_src=2,actions=group:4", "cookie=0x7,udp,tp_src=3,actions=meter:5,output:102"],
        2: ["priority=0,actions=goto_table:1", "table=1," + tagged.format(101, "output:103")],
        3: [tagged.format(102, "pop_vlan,output:1")],
    })  # fmt: skip
    config = tmp_path / "cemon.toml"
    config.write_text('ovs = true\ninterval = "300ms"\n')
    with cemon(tmp_path, "--config", config) as daemon:
        wait_for(lambda: [switch["name"] for switch in daemon.items("switches")] == ["s1", "s2", "s3"], "bridges")
        config.write_text(f'ovs = true\ntopology = "{ovs.topology_file()}"\n[switches."0x2"]\nname = "middle"\n')
        daemon.process.send_signal(signal.SIGHUP)
        send(ovs, dict.fromkeys([1, 2, 3], (1, 3)), 5)
        found = lambda: {
            f["match"].get("udp_src"): (len(f["path"]), f["bytes"], f["join"]["reason"]) for f in daemon.items("flows")
        }
        expected = {1: (3, 500, "leaves"), 2: (1, 500, "group"), 3: (1, 500, "metered"), None: (1, 1520, "splits")}
        wait_for(lambda: found() == expected, "flows")
        assert [[(it["id"], it["packets"]) for it in daemon.items(route)] for route in ("groups", "meters")] == [
            [(4, 5)],
            [(5, 5)],
        ]
        assert [(port["rx_bytes"], port["name"]) for port in daemon.items("ports")][0] == (1500, "s1p1")
        assert [(it["cookie"], it["bytes"]) for it in daemon.items("rules?switch=0x1&group_by=cookie")] == [
            ("0x0", 1000),
            ("0x7", 500),
        ]
        assert [it["table"] for it in daemon.items("rules?match=udp_src=1&switch=0x2")] == [1]

        config.write_text("ovs = true\nintervall = 1\n")
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "cemon.toml:2: unknown field `intervall`" in daemon.log.read_text(), "complaint")
        middle = daemon.items("switches")[1]
        assert (middle["name"], middle["tables"], found()) == (
            "middle",
            [{"table": 0, "rules": 1}, {"table": 1, "rules": 1}],
            expected,
        )


@pytest.mark.parametrize("version", ["10", "13", "15"])
def test_a_monitor_that_costs_more_than_dumps_is_cancelled(ovs, tmp_path, version):
    ovs.build([(1, 1)], version)
    install(ovs, {1: [f"udp,tp_src={n},actions=drop" for n in range(20)]})
    with cemon(tmp_path, f"--connect=unix:{ovs.folder}/s1.mgmt") as daemon:
        wait_for(lambda: len(totals(daemon)) == 20, "rules")
        churn = "add udp,tp_src=99,actions=drop\ndelete udp,tp_src=99\n" * 200
        ovs.ofctl("add-flows", "s1", "-", stdin=churn)
        wait_for(lambda: not daemon.items("switches")[0]["flow_monitor"], "cancellation")
        time.sleep(0.3)
        before = daemon.get("cost")["wire"]["tracking"]
        ovs.ofctl("add-flows", "s1", "-", stdin=churn + "add udp,tp_src=77,actions=drop")
        wait_for(lambda: 77 in totals(daemon), "new rule")
        assert daemon.get("cost")["wire"]["tracking"] - before < 10_000


def test_a_rule_whose_fields_10_hides_is_not_joined_until_13_shows_them(ovs, tmp_path):
    ovs.build([(1, 2)], "10")
    install(ovs, {1: ["in_port=1,tcp,actions=output:102"], 2: ["in_port=101,tcp,tcp_flags=+syn,actions=output:1"]})
    with cemon(tmp_path, "--topology", ovs.topology_file()) as daemon:
        ovs.attach(daemon.port, service=True)
        reasons = lambda: sorted(flow["join"]["reason"] for flow in daemon.items("flows"))
        wait_for(lambda: reasons() == ["hidden_fields", "leaves"], "two flows")
        for bridge in ("s1", "s2"):
            ovs.vsctl("set", "bridge", bridge, "protocols=OpenFlow13")
        wait_for(lambda: reasons() == ["leaves", "splits"], "the true reason")


def test_links_are_overheard_from_another_controller(ovs, tmp_path):
    ovs.build(LINE)
    with cemon(tmp_path) as observer, cemon(tmp_path, "--mode", "controller") as controller:
        ovs.attach(observer.port, service=True)
        ovs.attach(controller.port)
        ends = lambda: [(int(link["src"]["dpid"], 16), link["src"]["port"]) for link in observer.items("links")]
        wait_for(lambda: ends() == [(1, 102), (2, 101), (2, 103), (3, 102)], "links")


def test_saved_dumps_show_the_saving(ovs, tmp_path):
    ovs.build(CHAIN)
    install(ovs, rules({n: (1, 4) for n in range(50)}))
    for switch in ovs.switches:
        (tmp_path / f"0x{switch}.txt").write_text(ovs.ofctl("dump-flows", f"s{switch}"))
    plan = json.loads(
        run(CEMON, "plan", "--topology", ovs.topology_file(), "--rules", tmp_path, "--costs", "1.3", "--json")
    )
    assert (plan["bytes"], plan["floor"]) == (72 + 50 * 128, 50 * 128)


@pytest.mark.skipif("CEMON_TEST_DATA" not in os.environ, reason="CEMON_TEST_DATA is not set")
def test_every_public_dump_loads_with_all_its_rules():
    dumps = sorted(data_file("rule-dumps").glob("*/*.txt"))
    assert len(dumps) == 17
    for dump in dumps:
        plan = json.loads(run(CEMON, "plan", "--rules", dump, "--scheme", "poll-all", "--json"))
        assert plan["bytes"] == 200 + 96 * dump.read_text().count(" actions="), dump
