"""Traffic where there are rules for each flow, which count every packet."""

import time

import pytest

from lab.bridges import along, steer
from lab.daemon import cemon
from lab.hosts import Ledger, announce, on_port
from lab.ovs import LINE
from lab.processes import wait_for
from lab.routed import take_over
from lab.traffic import expect, expect_balance, settle, shown, talk, watching

WAYS = [[1, 2, 3], [3, 2, 1], [1, 2, 3], [2, 3]]
FIVE_TUPLE = "src,dst,protocol,src_port,dst_port"


def pairs(ovs):
    return [(on_port(ovs, way[0], 1), on_port(ovs, way[-1], 1)) for way in WAYS]


def links(it):
    return along(WAYS[it.src_port - 4000], it.dst)


@pytest.mark.parametrize("patch", [True, False], ids=["patch ports", "cables"])
def test_what_both_the_rules_and_the_cache_see_counts_once_and_exactly(ovs, tmp_path, patch):
    ovs.build(LINE, patch=patch)
    for port, (way, (src, dst)) in enumerate(zip(WAYS, pairs(ovs), strict=True), 4000):
        steer(ovs, f"udp,nw_src={src.address},nw_dst={dst.address},tp_src={port},tp_dst=9", way, 1)
    with watching(tmp_path, ovs, *([] if patch else ["--topology", ovs.topology_file()])) as daemon:
        ledger = talk(pairs(ovs))
        expect(daemon, ledger, FIVE_TUPLE, missed=0)
        expect(daemon, ledger, "link,src_port", {"link": links}, missed=0)
        expect_balance(daemon, ovs.place("s2p103"), ovs.sent("s2p103").bytes)


def test_a_busy_pair_loses_little_when_a_new_rule_parts_its_flow(ovs, tmp_path):
    ovs.build(LINE)
    src, dst = pairs(ovs)[0]

    def add(match):
        for n, (entrance, out) in enumerate([(1, 102), (101, 103), (102, 1)], 1):
            pair = f"nw_src={src.address},nw_dst={dst.address}"
            ovs.ofctl("add-flow", f"s{n}", f"{match},in_port={entrance},{pair},actions={out}")

    add("priority=10,ip")
    with watching(tmp_path, ovs, "--topology", ovs.topology_file()) as daemon:
        for turn in range(150):
            src.emit([src.datagram(dst.address, 7, 9, 200)] * 10)
            if turn == 60:
                add("priority=20,udp,tp_dst=53")
            time.sleep(0.1)
        time.sleep(8)
        # The new rule replaces the cache's entry, whose last second can be lost.
        assert 1500 - 120 <= shown(daemon, "src", "packets", link=dst.place).total() <= 1500
    assert "WARN" not in daemon.log.read_text()


def test_rules_for_some_flows_and_normal_for_the_rest(ovs, tmp_path):
    ovs.build(LINE)
    for n in ovs.switches:
        ovs.ofctl("add-flow", f"s{n}", "priority=0,actions=normal")
    src, dst = pairs(ovs)[0]
    steer(ovs, f"udp,nw_src={src.address},nw_dst={dst.address},tp_src=4000,tp_dst=9", WAYS[0], 1)
    announce(on_port(ovs, n, 1) for n in ovs.switches)
    with watching(tmp_path, ovs) as daemon:
        ledger = talk(pairs(ovs))
        expect(daemon, ledger, "link", {"link": links})
        expect(daemon, ledger, "outcome")
        expect(daemon, ledger.only(lambda it: it.src_port == 4000), FIVE_TUPLE, missed=0, src_port=4000)


def test_the_controller_answers_the_same_route_from_its_rules(ovs, tmp_path):
    ovs.build(LINE)
    with cemon(tmp_path, "--mode", "controller", "--idle-timeout", "60s") as daemon:
        take_over(ovs, daemon)
        ledger = Ledger()
        for n, pair in enumerate(pairs(ovs)):
            ledger.send(*pair, 1, 200 + 130 * n, (4000 + n, 9))
        wait_for(lambda: len(daemon.items("flows")) == len(WAYS), "flows")
        settle()
        talk(pairs(ovs), ledger)
        expect(daemon, ledger, FIVE_TUPLE)
        expect(daemon, ledger, "src_host,dst_host,ingress,outcome")
        expect(daemon, ledger, "link,src_port", {"link": links})
        expect(daemon, ledger.only(lambda it: it.dst.interface == "s3p1"), "src,dst", link="0x2:103")
