"""Events on real Open vSwitch after which a number could be wrong, and requests that could hurt the switch."""

import struct
import time

import pytest

from lab.chaos import run_chaos
from lab.daemon import cemon
from lab.frames import announcement, host, mac, tagged, udp
from lab.ovs import LINE, link_port
from lab.pipelines import false_joins
from lab.processes import run, wait_for
from lab.routed import take_over

ONE, TWO = [(1, 1)], [(1, 2)]
A, B, C = host(1), host(2), host(3)
PAIR = f"udp,nw_src={A},nw_dst={B}"
every_version = pytest.mark.parametrize("version", ["10", "13", "14", "15"])


def watch(ovs, tmp_path, *flags):
    return cemon(tmp_path, "--ovs", "--poll", "all", "--interval", "500ms", *flags, env=ovs.env)


def add(ovs, switch, *rules):
    ovs.ofctl("add-flows", f"s{switch}", "-", stdin="\n".join(rules))


def send(ovs, count, src=A, dst=B, at=(1, 1)):
    ovs.inject(*at, [udp(src, dst, 1000)] * count)
    time.sleep(0.05)
    ovs.revalidate()


def expect(value, expected, seconds=10):
    deadline = time.monotonic() + seconds
    while value() != expected and time.monotonic() < deadline:
        time.sleep(0.1)
    assert value() == expected


def flows(daemon, state="active"):
    return sorted(
        ([int(it, 16) for it in flow["path"]], flow["packets"]) for flow in daemon.items(f"flows?state={state}")
    )


def matrix(daemon):
    return {(pair["src"], pair["dst"]): pair["packets"] for pair in daemon.items("matrix") if pair["packets"]}


def test_no_random_pipeline_has_a_false_join(ovs, tmp_path):
    faults, sums = false_joins(ovs, tmp_path, range(48))
    assert not faults, faults[0]
    assert sums["tried"] > 40


@pytest.mark.parametrize("mode", ["observer", "controller"])
def test_a_minute_of_faults_leaves_no_total_too_high_and_no_shortfall_unmarked(ovs, tmp_path, mode):
    wrong, chaos = run_chaos(ovs, tmp_path, mode, 1, 60)
    assert not wrong, "\n".join(wrong + chaos.story)
    assert chaos.events["shown"] > 0.9 * (chaos.events["counted"] - chaos.events["dropped"]) > 0


@pytest.mark.parametrize("version", ["13", "15"])
@pytest.mark.parametrize(("buckets", "outputs"), [(1100, 3), (3, 2000), (4200, 1)])
def test_groups_too_large_for_a_message_do_not_stop_the_switch(ovs, tmp_path, version, buckets, outputs):
    ovs.build(ONE, "15", host_ports=2)
    at_once = max(1, 1000 // (outputs + 2))
    for group in (1, 2):
        ovs.ofctl("add-group", "s1", f"group_id={group},type=select")
        for first in range(0, buckets, at_once):
            more = (
                f"bucket=bucket_id:{n},actions={','.join(['output:2'] * outputs)}"
                for n in range(first, first + at_once)
            )
            ovs.ofctl("insert-buckets", "s1", f"group_id={group},command_bucket_id=last,{','.join(more)}")
    add(ovs, 1, "tcp,actions=group:1", "arp,actions=group:2", f"{PAIR},actions=output:2")
    ovs.vsctl("set", "bridge", "s1", f"protocols=OpenFlow{version}")
    with watch(ovs, tmp_path) as daemon:
        expect(lambda: len(flows(daemon)), 3)
        time.sleep(2)
        daemon.get("groups")
        send(ovs, 4)
        expect(lambda: matrix(daemon), {(A, B): 4})
        assert "disconnected" not in daemon.log.read_text()


@pytest.mark.parametrize("version", ["13", "14", "15"])
def test_rules_too_large_for_a_report_do_not_stop_the_switch(ovs, tmp_path, version):
    ovs.build(ONE, version, host_ports=2)
    ovs.vsctl("add", "bridge", "s1", "protocols", "OpenFlow10")
    add(ovs, 1, "tcp,tp_dst=1,actions=drop", "tcp,tp_dst=2,actions=drop", f"{PAIR},actions=output:2")
    # This action takes 8 bytes in 1.0 and 16 in later versions.
    huge = f"actions={','.join(['mod_nw_dst:10.0.0.9'] * 5000)}"
    with watch(ovs, tmp_path) as daemon:
        expect(lambda: len(flows(daemon)), 3)
        for words in (
            ("mod-flows", "s1", f"tcp,{huge}"),
            ("add-flow", "s1", f"tcp,tp_dst=3,{huge}"),
            ("del-flows", "s1", "tcp"),
        ):
            run("ovs-ofctl", "-O", "OpenFlow10", *words, env=ovs.env)
        send(ovs, 4)
        expect(lambda: flows(daemon), [([1], 4)])


@every_version
@pytest.mark.parametrize(
    "action", ["enqueue:102:1", "dec_ttl,mod_nw_tos:32,note:01,output:102", "set_tunnel:5,output:102"]
)
def test_the_same_rules_are_one_flow_in_every_version(ovs, tmp_path, version, action):
    ovs.build(TWO, version)
    add(ovs, 1, f"in_port=1,{PAIR},actions={action}")
    if version != "10":
        ovs.ofctl("add-meter", "s2", "meter=1,pktps,band=type=drop,rate=100000")
    add(ovs, 2, f"in_port=101,{PAIR},actions={'meter:1,' * (version != '10')}output:1")
    with watch(ovs, tmp_path) as daemon:
        send(ovs, 3)
        expect(lambda: flows(daemon), [([1, 2], 3)])


@pytest.mark.parametrize(
    ("version", "change", "kept"),
    [
        ("13", "add-flow ", True),
        ("10", "add-flow ", False),
        ("15", "add-flow reset_counts,", False),
        ("13", "mod-flows reset_counts,", False),
    ],
)
@pytest.mark.parametrize("after", [7, 30])
def test_a_rule_that_is_overwritten_keeps_what_was_read(ovs, tmp_path, version, change, kept, after):
    ovs.build(ONE, version, host_ports=3)
    add(ovs, 1, f"{PAIR},actions=output:2")
    with watch(ovs, tmp_path) as daemon:
        send(ovs, 10)
        expect(lambda: flows(daemon), [([1], 10)])
        time.sleep(1)
        verb, flag = change.split(" ")
        ovs.ofctl(verb, "s1", f"{flag}{PAIR},actions=output:3")
        time.sleep(0.3)
        send(ovs, after)
        expect(lambda: (flows(daemon, "all"), matrix(daemon)), ([([1], 10 + after)], {(A, B): 10 + after}))
        assert daemon.items("flows")[0]["tail_unmeasured"] != kept


@pytest.mark.parametrize("restarts", [True, False])
def test_counters_start_again_with_a_switch_but_not_with_its_connection(ovs, tmp_path, restarts):
    ovs.build(ONE, host_ports=2)
    with cemon(tmp_path, "--interval", "500ms") as daemon:
        add(ovs, 1, f"{PAIR},actions=output:2")
        send(ovs, 10)
        time.sleep(2)
        ovs.attach(daemon.port, service=True)
        expect(lambda: flows(daemon), [([1], 10)])
        ovs.vsctl("clear", "bridge", "s1", "controller")
        if restarts:
            ovs.stop_switch()
            ovs.start_switch()
        add(ovs, 1, f"{PAIR},actions=output:2")
        send(ovs, 25)
        ovs.attach(daemon.port, service=True)
        expect(lambda: flows(daemon, "all"), [([1], 35)])


@pytest.mark.parametrize("is_remade", [True, False])
def test_a_switch_that_gets_another_datapath_id_has_each_packet_once(ovs, tmp_path, is_remade):
    ovs.build(ONE, host_ports=2)
    add(ovs, 1, f"in_port=1,{PAIR},actions=output:2")
    with watch(ovs, tmp_path) as daemon:
        send(ovs, 10)
        expect(lambda: matrix(daemon), {(A, B): 10})
        steps = ["set bridge s1 other-config:datapath-id=0000000000000009"]
        if is_remade:
            ovs.vsctl("del-br", "s1")
            time.sleep(1)
        ovs.configure(*(ovs.bridge(1, host_ports=2) if is_remade else []), *steps)
        add(ovs, 1, f"in_port=1,{PAIR},actions=output:2")
        send(ovs, 5)
        expect(lambda: (flows(daemon), matrix(daemon)), ([([9], 5 if is_remade else 15)], {(A, B): 15}))


def test_a_link_loses_nothing_while_either_end_is_away(ovs, tmp_path):
    ovs.build(TWO)
    add(ovs, 1, "in_port=1,actions=output:102")
    with cemon(tmp_path, "--topology", ovs.topology_file(), "--data-dir", tmp_path / "data") as daemon:
        ovs.attach(daemon.port, service=True)
        wait_for(lambda: daemon.items("links")[0]["bps"] is not None, "link")
        for switch in (1, 2):
            ovs.vsctl("clear", "bridge", f"s{switch}", "controller")
            for _ in range(3):
                send(ovs, 10)
            ovs.attach(daemon.port, service=True, switches=[switch])
            wait_for(lambda: all(it["connected"] for it in daemon.items("switches")), "both switches")
            send(ovs, 10)
        expect(lambda: daemon.items("links")[0]["bytes"], 8000)
        expect(lambda: sum(point["bytes"] for point in daemon.items("links/history?link=0x1:102")), 8000)


@pytest.mark.parametrize(
    "rewrite", [f"nw_src={A},nw_dst={C},actions=mod_nw_dst:{B}", f"nw_src={C},nw_dst={B},actions=mod_nw_src:{A}"]
)
def test_a_rewritten_packet_is_one_packet(ovs, tmp_path, rewrite):
    ovs.build(TWO)
    add(ovs, 1, f"in_port=1,udp,{rewrite},output:102", f"in_port=1,{PAIR},actions=output:102")
    add(ovs, 2, f"in_port=101,{PAIR},actions=output:1")
    before = (A, C) if "mod_nw_dst" in rewrite else (C, B)
    with cemon(tmp_path, "--topology", ovs.topology_file(), "--interval", "500ms") as daemon:
        ovs.attach(daemon.port, service=True)
        expect(lambda: flows(daemon), [([1], 0), ([1], 0), ([2], 0)])
        time.sleep(1)
        send(ovs, 20, *before)
        send(ovs, 3)
        expect(lambda: flows(daemon), [([1], 3), ([1], 20), ([2], 23)])
        assert matrix(daemon) == {before: 20, (A, B): 3}
        expect(lambda: [daemon.get(f"traffic{it}")["bytes"] for it in ("", "?link=0x1:102", "?link=0x2:1")], [2300] * 3)


@pytest.mark.parametrize("rewriter", [PAIR, f"udp,nw_dst={B}"])
@pytest.mark.parametrize("is_added_later", [False, True])
def test_a_flow_cache_and_the_rules_count_a_rewritten_packet_once(ovs, tmp_path, rewriter, is_added_later):
    def rewrite():
        add(ovs, 1, f"{rewriter},actions=mod_nw_dst:{C},output:102")
        add(ovs, 2, f"udp,nw_src={A},nw_dst={C},actions=output:1")

    def totals():
        traffic = [daemon.get(f"traffic{it}")["bytes"] // 100 for it in ("", "?link=0x1:102", "?link=0x2:1")]
        return [sum(matrix(daemon).values()), *traffic]

    ovs.build(TWO)
    add(ovs, 1, f"{rewriter},actions=output:102")
    add(ovs, 2, f"{PAIR},actions=output:1")
    if not is_added_later:
        rewrite()
    with watch(ovs, tmp_path) as daemon:
        wait_for(lambda: len(flows(daemon)) >= 1 and daemon.get("cost")["rounds"] > 3, "rules")
        rewrite()
        time.sleep(1)
        for _ in range(4):
            send(ovs, 10)
        expect(lambda: min(totals()) >= 39, True)
        time.sleep(3)
        # The packet that makes an entry of the cache is not counted in it.
        assert set(totals()) <= {39, 40}


def test_a_flow_keeps_its_packets_when_a_bridge_on_its_path_is_made_again(ovs, tmp_path):
    def install():
        add(ovs, 1, f"{PAIR},actions=output:102")
        add(ovs, 2, f"{PAIR},actions=output:1")

    ovs.build(TWO)
    install()
    with watch(ovs, tmp_path) as daemon:
        expect(lambda: flows(daemon), [([1, 2], 0)])
        send(ovs, 50)
        expect(lambda: flows(daemon), [([1, 2], 50)])
        ovs.vsctl("del-br", "s2")
        expect(lambda: flows(daemon), [([1], 50)])
        ovs.configure(*ovs.bridge(2), ovs.patch_port(2, 1))
        install()
        for _ in range(10):
            send(ovs, 2)
        expect(lambda: flows(daemon), [([1, 2], 70)])


def test_a_bridge_with_the_id_of_another_is_missed_until_it_gets_its_own(ovs, tmp_path):
    ovs.build([(1, 1), (2, 2)])
    ovs.vsctl("set", "bridge", "s2", f"other-config:datapath-id={1:016x}")
    with watch(ovs, tmp_path) as daemon:
        wait_for(lambda: "duplicate_dpid" in daemon.faults(), "fault")
        expect(lambda: daemon.get("traffic?from=-1s")["partial"], True)
        ovs.vsctl("set", "bridge", "s2", f"other-config:datapath-id={2:016x}")
        expect(lambda: [it["connected"] for it in daemon.items("switches")], [True, True], 15)


def test_the_hidden_rules_of_a_bond_are_no_flows(ovs, tmp_path):
    ovs.build([(1, 1), (2, 2)])
    with watch(ovs, tmp_path) as daemon:
        for n in (1, 2):
            add(ovs, n, "actions=normal")
        expect(lambda: len(flows(daemon)), 2)
        for n in (1, 2):
            members = (f"set interface m{n}{end} type=patch options:peer=m{3 - n}{end}" for end in "ab")
            ovs.configure(f"add-bond s{n} bond{n} m{n}a m{n}b bond_mode=balance-tcp lacp=active", *members)
        wait_for(lambda: send(ovs, 1) or "dp_hash" in ovs.appctl("bridge/dump-flows", "s1"), "hidden rules")
        time.sleep(1)
        assert [flow["table"] for flow in daemon.items("flows?state=all")] == [0, 0]


@pytest.mark.parametrize("scheme", ["best", "per-flow"])
def test_a_correct_switch_is_not_blamed_for_unusual_rules(ovs, tmp_path, scheme):
    unusual = [
        "tcp,actions=clone(output:2)",
        "packet_type=(1,0x800),nw_dst=10.0.9.9,actions=drop",
        "vlan_tci=0x3000/0x3000,actions=drop",
    ]
    ovs.build([(n, n) for n in (1, 2, 3)], host_ports=3)
    for n, rule in enumerate(unusual, 1):
        ovs.vsctl("add", "bridge", f"s{n}", "protocols", "OpenFlow10")
        add(ovs, n, *(f"udp,nw_dst=10.0.2.{it},actions=output:{2 + it % 2}" for it in range(1, 31)))
        run("ovs-ofctl", "-O", f"OpenFlow{'10' if 'tci' in rule else '13'}", "add-flow", f"s{n}", rule, env=ovs.env)
    with watch(ovs, tmp_path, "--scheme", scheme) as daemon:
        for number in range(1, 9):
            for n in ovs.switches:
                send(ovs, 1, dst=f"10.0.2.{number}", at=(n, 1))
        expect(lambda: sum(packets for _, packets in flows(daemon)), 24)
        assert daemon.faults().keys() <= {"overrun"}


def test_regular_bursts_are_not_spread_over_their_pauses(ovs, tmp_path):
    ovs.build(ONE, host_ports=2)
    add(ovs, 1, f"{PAIR},actions=output:2")
    with watch(ovs, tmp_path) as daemon:
        expect(lambda: flows(daemon), [([1], 0)])
        for _ in range(4):
            end, rates = time.monotonic() + 4, []
            ovs.inject(1, 1, [udp(A, B, 1000, length=1000)] * 50)
            while time.monotonic() < end:
                rates.append(daemon.items("flows")[0]["bps"] or 0)
                time.sleep(0.1)
        # The mean is 100 kbit/s.
        assert max(rates) > 300e3
        assert rates[-1] == 0


@pytest.mark.parametrize("rests", [True, False])
def test_a_source_that_moves_along_its_path_leaves_the_switch_before_it_out(ovs, tmp_path, rests):
    ovs.build(LINE)
    for switch, port in ((1, 102), (2, 103), (3, 1)):
        add(ovs, switch, f"{PAIR},actions=output:{port}")
    (config := tmp_path / "cemon.toml").write_text('sweep = "3s"')
    with watch(ovs, tmp_path, "--config", config) as daemon:
        expect(lambda: flows(daemon), [([1, 2, 3], 0)])
        for _ in range(10):
            send(ovs, 1)
        expect(lambda: flows(daemon), [([1, 2, 3], 10)])
        time.sleep(4 * rests)
        sent, deadline = 10, time.monotonic() + 20
        while sent == 10 or not rests and len(flows(daemon)) == 1 and time.monotonic() < deadline:
            send(ovs, 2, at=(2, 1))
            sent += 2
        assert rests or len(flows(daemon)) == 2
        expect(lambda: flows(daemon), [([1], 10), ([2, 3], sent)], 20)


@every_version
def test_links_are_learned_from_another_controllers_probes(ovs, tmp_path, version):
    ovs.build(TWO, version)
    with cemon(tmp_path) as daemon:
        ovs.attach(daemon.port, service=True)
        for n in ovs.switches:
            add(ovs, n, "dl_type=0x88cc,actions=controller")
        expect(lambda: len(flows(daemon)), 2)
        for n, port in ((1, 102), (2, 101)):
            # This is how OpenDaylight spells them.
            elements = [
                (1, b"\x04" + n.to_bytes(6)),
                (2, b"\x07%x" % port),
                (3, b"\0\x78"),
                (5, b"openflow:%d" % n),
                (0, b""),
            ]
            body = b"".join(struct.pack("!H", kind << 9 | len(value)) + value for kind, value in elements)
            frame = bytes.fromhex("0180c200000e") + mac(host(n)) + b"\x88\xcc" + body
            ovs.ofctl("packet-out", f"s{n}", f"in_port=controller packet={frame.hex()} actions=output:{port}")
        expect(lambda: [link["src"]["port"] for link in daemon.items("links")], [102, 101])


def test_a_routed_flow_follows_a_host_that_comes_up_elsewhere_with_another_ethernet_address(ovs, tmp_path):
    ovs.build(LINE, host_ports=2)
    with cemon(tmp_path, "--mode", "controller") as daemon:
        take_over(ovs, daemon)
        send(ovs, 1)
        expect(lambda: flows(daemon), [([1, 2], 1)])
        ovs.inject(3, 2, [announcement(B).replace(mac(B), mac(host(3, 2)))])
        expect(lambda: [path for path, _ in flows(daemon)], [[1, 2, 3]], 5)


def test_a_host_at_the_number_of_a_deleted_link_is_at_the_edge(ovs, tmp_path):
    ovs.build(LINE)
    with cemon(tmp_path, "--mode", "controller") as daemon:
        take_over(ovs, daemon)
        ovs.configure("del-port s2p103", "del-port s3p102")
        ovs.configure(f"add-port s2 desk -- set interface desk type=dummy ofport_request={link_port(3)}")
        time.sleep(1)
        ovs.receive("desk", [udp(host(2, 9), A, 1000)])
        expect(
            lambda: [(int(it["src"], 16), int(it["dst"], 16)) for it in daemon.items("matrix?group_by=switch")],
            [(2, 1)],
        )
        assert len(daemon.items("links")) == 2


def test_packets_with_two_tags_are_delivered_once_each_and_make_no_flow(ovs, tmp_path):
    ovs.build(TWO)
    with cemon(tmp_path, "--mode", "controller") as daemon:
        take_over(ovs, daemon)
        before, spent = ovs.departed("s2p1"), daemon.get("cost")["purposes"]["routing"]["received_bytes"]
        ovs.inject(1, 1, [tagged(4, tagged(3, udp(A, B, 1000)))] * 48)
        wait_for(lambda: ovs.departed("s2p1") - before >= 48, "delivery")
        time.sleep(1)
        assert daemon.get("cost")["purposes"]["routing"]["received_bytes"] - spent < 48 * 200
        assert flows(daemon, "all") == []
        assert "two VLAN tags" in daemon.log.read_text()
