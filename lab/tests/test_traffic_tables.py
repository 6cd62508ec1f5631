"""Traffic from the tables of a pipeline, where CeMon is attached over TCP and so has no flow cache."""

from collections import Counter

import pytest

from lab.bridges import along
from lab.daemon import CEMON, cemon
from lab.exporters import attach
from lab.faucet import HOSTS, faucet
from lab.hosts import Ledger, on_port
from lab.ovs import LINE
from lab.processes import run
from lab.traffic import expect, settle, shown, talk

WAYS = [(1, [1, 2, 3], 1), (2, [1, 2, 3], 1), (1, [1, 2], 2), (1, [3, 2, 1], 1), (1, [1], 2), (1, [2, 3], 2)]


def links(it):
    return along(WAYS[it.src_port - 4000][1], it.dst)


def pairs(ovs):
    return [(on_port(ovs, way[0], src), on_port(ovs, way[-1], dst)) for src, way, dst in WAYS]


@pytest.mark.parametrize("patch", [True, False], ids=["patch ports", "cables"])
def test_beside_faucet_a_link_shows_its_senders_and_its_receivers(ovs, tmp_path, patch):
    with faucet(ovs, tmp_path, patch) as configuration, cemon(tmp_path, "--topology", configuration) as daemon:
        ovs.revalidate()
        attach(ovs, daemon)
        names, ledger = [f"s{a}p{100 + b}" for link in LINE for a, b in (link, link[::-1])], Ledger()
        before = {name: ovs.sent(name).bytes for name in names}
        for _ in range(4):
            for n, pair in enumerate(pairs(ovs)):
                ledger.send(*pair, 50, 500 + 170 * n, (4000 + n, 9))
        settle()
        settle()

        def expect_hosts(found, wanted, side):
            """Beyond a cable the rules count the VLAN tag too."""
            due = Counter()
            for it, count in ledger.only(wanted).packets.items():
                due[getattr(it, side).mac,] += count * it.length
            assert found == {host: pytest.approx(size, rel=0 if patch else 0.01) for host, size in due.items()}

        for side in ("src", "dst"):
            expect_hosts(+shown(daemon, f"{side}_host"), lambda it: True, side)
            by_link = shown(daemon, f"link,{side}_host")
            for name in names:
                link, carried = ovs.place(name), ovs.sent(name).bytes - before[name]
                found = shown(daemon, f"{side}_host", link=link)
                expect_hosts(found, lambda it, link=link: link in links(it), side)
                assert found == {(host,): size for (place, host), size in by_link.items() if place == link}
                answer = daemon.get(f"traffic?from=-10m&link={link}&group_by={side}_host")
                assert answer["unattributed"] < 0.01 * carried and not any(it["sampled"] for it in answer["items"])
                # Faucet's own probes pass all the time.
                assert answer["bytes"] + answer["unattributed"] == pytest.approx(carried, abs=500)
        first = on_port(ovs, *HOSTS[0])
        expect_hosts(shown(daemon, "src_host", ingress=first.place), lambda it: it.src == first, "src")
        expect_hosts(shown(daemon, "dst_mac", link=first.place), lambda it: it.dst == first, "dst")
        assert {key[1] for key in shown(daemon, "src_host,dst_host")} == {None}
        assert shown(daemon, "dst_port").keys() == {(None,)}
        assert "since no table of rules matches on it" in daemon.get("traffic?group_by=dst_port")["advice"]["text"]
        printed = run(CEMON, "traffic", "--http", daemon.http, "--link", "s1p102")
        assert printed.index("SRC_HOST") < printed.index(first.mac) < printed.index("DST_HOST")


@pytest.mark.parametrize("has_links", [True, False], ids=["links known", "links unknown"])
def test_each_question_is_answered_from_the_one_table_that_matches_on_it(ovs, tmp_path, has_links):
    ovs.build(LINE, host_ports=2, patch=False)
    for n in ovs.switches:
        hosts = [on_port(ovs, *place) for place in HOSTS]
        toward = (
            lambda it, n=n: int(it.interface[3]) if (m := int(it.interface[1])) == n else 100 + n + (1 if m > n else -1)
        )
        rules = ["table=0,priority=9,udp,tp_src=4001,actions=goto_table:1", "table=0,priority=0,actions=goto_table:1"]
        rules += [f"table=1,in_port={toward(it)},dl_src={it.mac},actions=goto_table:2" for it in hosts]
        rules += [f"table=2,dl_src={it.mac},actions=goto_table:3" for it in hosts]
        rules += [f"table=3,ip,nw_dst={it.address},actions=output:{toward(it)}" for it in hosts]
        ovs.ofctl("add-flows", f"s{n}", "-", stdin="\n".join(rules))
    with cemon(tmp_path, *(["--topology", ovs.topology_file()] if has_links else [])) as daemon:
        attach(ovs, daemon)
        # Without links, switches are compared by their packets, so bytes are exact only if those are equally long.
        ledger = talk(pairs(ovs)) if has_links else Ledger()
        for n, pair in enumerate([] if has_links else pairs(ovs)):
            ledger.send(*pair, 60, 500, (4000 + n, 9))
        expect(daemon, ledger, "src_mac", missed=0)
        expect(daemon, ledger, "dst", missed=0)
        expect(daemon, ledger, "link,dst", {"link": links}, missed=0)
        expect(daemon, ledger.only(lambda it: it.src_port == 4001), "src_port,protocol", missed=0, src_port=4001)
        if has_links:
            expect(daemon, ledger, "ingress,src_mac", missed=0)
            expect(
                daemon, ledger.only(lambda it: "0000000000000002:103" in links(it)), "src_mac", missed=0, link="0x2:103"
            )
