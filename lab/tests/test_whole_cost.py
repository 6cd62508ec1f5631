"""What tracking costs on real Open vSwitch: final counters, the flow monitor, and the place where a flow is read."""

import re
import time

import pytest

from lab.capture import capture
from lab.daemon import cemon
from lab.frames import host, udp
from lab.ovn import open_virtual_network
from lab.ovs import LINE, link_port
from lab.processes import each_second, free_port, wait_for
from lab.routed import FLOW_REMOVED, open_flows, take_over, totals
from lab.tenants import switch
from lab.traffic import watching

CONTROLLER = ["--mode", "controller", "--interval", "500ms"]
both_versions = pytest.mark.parametrize("version", ["10", "13"])


def send(ovs, port, count=1):
    ovs.inject(1, 1, [udp(host(1), host(3), port)] * count)


@both_versions
def test_a_flow_has_one_final_counter_and_leaves_no_rule_though_its_first_switch_is_lost(root, ovs, tmp_path, version):
    ovs.build(LINE, version, patch=False)
    port, flows = free_port(), range(1000, 1010)
    with capture(tmp_path, port) as wire, cemon(tmp_path, *CONTROLLER, "--idle-timeout", "6s", port=port) as daemon:
        take_over(ovs, daemon)
        open_flows(ovs, daemon, flows)
        for flow in flows:
            send(ovs, flow, 4)
        wait_for(lambda: totals(daemon, "ended") == dict.fromkeys(flows, 5), "end of the flows")
        send(ovs, 7)
        wait_for(lambda: totals(daemon, "active") == {7: 1}, "another flow")
        ovs.vsctl("set-controller", "s1", f"tcp:127.0.0.1:{free_port()}")
        wait_for(lambda: not daemon.items("switches")[0]["connected"], "loss of the switch")
        send(ovs, 7, 9)
        wait_for(lambda: totals(daemon, "ended").get(7) == 10, "end of that flow", 60)
        assert not any(flow["tail_unmeasured"] for flow in daemon.items("flows?state=ended"))
        assert [ovs.rules(n, "udp") for n in ovs.switches] == [[], [], []]
    assert sum(message.kind == FLOW_REMOVED for message in wire.messages()) == len(flows)


@both_versions
def test_a_flow_shows_what_was_sent_though_it_is_lost_further_on(ovs, tmp_path, version):
    ovs.build(LINE, version, patch=False)
    with cemon(tmp_path, *CONTROLLER, "--idle-timeout", "60s") as daemon:
        take_over(ovs, daemon)
        open_flows(ovs, daemon, range(1000, 1020))
        ovs.ofctl("mod-port", "s1", link_port(2), "no-forward")
        ovs.revalidate()
        for flow in range(1000, 1020):
            send(ovs, flow, 3)
        wait_for(lambda: totals(daemon) == dict.fromkeys(range(1000, 1020), 4), "what was sent")
        assert {rule.packets for rule in ovs.rules(2, "udp")} == {1}


def test_a_burst_of_new_flows_over_cables_is_not_counted_above_what_was_sent(ovs, tmp_path):
    ovs.build(LINE, patch=False)
    with cemon(tmp_path, *CONTROLLER, "--idle-timeout", "60s") as daemon:
        take_over(ovs, daemon)
        for start in range(1000, 1300, 30):
            ovs.inject(1, 1, [udp(host(1), host(3), port) for port in range(start, start + 30)])
            time.sleep(0.2)
        ovs.revalidate()
        time.sleep(2)
        assert totals(daemon) == dict.fromkeys(range(1000, 1300), 1)


@both_versions
def test_a_busy_controller_does_without_the_flow_monitor_and_finds_another_programs_rule(ovs, tmp_path, version):
    ovs.build(LINE, version)
    ports = iter(range(1000, 60_000))

    def is_so(condition):
        ovs.inject(1, 1, [udp(host(1), host(3), next(ports)) for _ in range(10)])
        return condition()

    with cemon(tmp_path, *CONTROLLER) as daemon:
        take_over(ovs, daemon)
        monitors = lambda: [it["flow_monitor"] for it in daemon.items("switches")]
        wait_for(lambda: is_so(lambda: monitors() == [False] * 3), "end of the monitors")
        rounds = daemon.get("cost")["rounds"]
        wait_for(lambda: is_so(lambda: daemon.get("cost")["rounds"] > rounds + 5), "rounds")
        assert monitors() == [False] * 3
        ovs.ofctl("add-flow", "s2", "priority=500,tcp,actions=drop")
        wait_for(lambda: is_so(lambda: monitors() == [False, True, False]), "return of one monitor", 5)
        assert [flow["match"]["ip_proto"] for flow in daemon.items("flows") if flow["priority"] == 500] == [6]
        wait_for(lambda: monitors() == [True] * 3, "return of all monitors")
        assert daemon.faults().keys() <= {"overrun"}


@both_versions
def test_an_observer_takes_final_counters_only_where_flows_are_read(root, ovs, tmp_path, version):
    ovs.build(LINE, version)
    # In 1.0 only a primary connection gets final counters, and a bridge's first one empties its tables.
    ovs.attach(port := free_port())
    ways = {1: (1, link_port(2)), 2: (link_port(1), link_port(3)), 3: (link_port(2), 1)}
    match = lambda n, flow: f"in_port={ways[n][0]},udp,nw_src={host(1)},nw_dst={host(3)},tp_src={flow},tp_dst=9"
    for n, (_, out) in ways.items():
        lines = (f"send_flow_rem,{match(n, flow)},actions=output:{out}" for flow in range(1000, 1300))
        ovs.ofctl("add-flows", f"s{n}", "-", stdin="\n".join(lines))
    removed_at = []
    flags = ["--interval", "500ms", "--topology", ovs.topology_file()]
    with capture(tmp_path, port) as wire, cemon(tmp_path, *flags, port=port) as daemon:
        wait_for(lambda: [len(flow["path"]) for flow in daemon.items("flows")] == [3] * 300, "joined flows")
        for flows in (range(1000, 1020), range(1020, 1040)):
            rounds = daemon.get("cost")["rounds"]
            wait_for(lambda: daemon.get("cost")["rounds"] > rounds + 6, "rounds")
            removed_at.append(time.time())
            for flow in flows:
                send(ovs, flow, 3)
            ovs.revalidate()
            for flow in flows:
                for n in ways:
                    ovs.ofctl("del-flows", f"s{n}", match(n, flow))
            wait_for(lambda: totals(daemon, "ended") == dict.fromkeys(range(1000, flows.stop), 3), "final counters")
        assert not any(flow["tail_unmeasured"] for flow in daemon.items("flows?state=ended"))
    later = [message for message in wire.messages() if message.kind == FLOW_REMOVED and message.time > removed_at[1]]
    assert (len(later), len({message.connection for message in later})) == (20, 1)


def test_the_books_charge_poll_all_no_more_than_its_dumps_when_rules_are_short_lived(ovs, tmp_path):
    ovs.build([(1, 1)])
    ports = iter(range(1000, 60_000))

    def churn():
        lines = (f"hard_timeout=1,udp,tp_src={next(ports)},actions=drop" for _ in range(20))
        ovs.ofctl("add-flows", "s1", "-", stdin="\n".join(lines))

    with cemon(tmp_path, "--scheme", "poll-all", "--connect", f"unix:{ovs.folder}/s1.mgmt") as daemon:
        each_second(8, churn)
        wait_for(lambda: not ovs.rules(1) and not daemon.items("rules"), "end of the rules")
        spent = daemon.get("cost")["wire"]
    assert spent["poll_all"] == pytest.approx(spent["polling"], rel=0.1)


def test_all_rules_of_ovn_are_read_for_well_below_a_dump(tmp_path):
    with open_virtual_network() as ovn:
        vms, here = switch(ovn, "vm", 1, 40), ovn.hypervisors[1]

        def talk():
            for src, dst in zip(vms[:20], vms[19:], strict=False):
                src.emit([src.datagram(dst.address, 4000, 9, 500)])

        with watching(tmp_path, here, "--poll", "all") as daemon:
            each_second(8, talk)
            before = daemon.get("cost")["wire"]
            each_second(8, talk)
            spent = {key: value - before[key] for key, value in daemon.get("cost")["wire"].items()}
            assert spent["polling"] + spent["tracking"] < 0.7 * spent["poll_all"]
            here.revalidate()
            dumps = "".join(here.ofctl("dump-flows", bridge) for bridge in ("br-int", "br-wire"))
            counted = sorted(map(int, re.findall(r"n_packets=(\d+)", dumps)))
            wait_for(lambda: sorted(rule["packets"] for rule in daemon.items("rules")) == counted, "every counter")
