"""Who fills each link under Faucet, and with VLANs, bonds, loops and cables that nothing describes."""

import pytest

from lab.bridges import along, bonded, members, plain, spanning_tree, steer, steered, vlans
from lab.faucet import HOSTS, faucet
from lab.hosts import Ledger, announce, on_port
from lab.traffic import expect, expect_balance, settle, shown, talk, watching

# Frames of LACP or of a spanning tree that may pass during a test, counted on each link.
CHATTER = 200


def converse(hosts, ways):
    """Has the hosts at the ends of each way talk. Returns the ledger, and what gives a conversation's links."""
    ways = {(hosts[way[0], src], hosts[way[-1], dst]): way for src, way, dst in ways}
    return talk(list(ways)), lambda it: along(ways[it.src, it.dst], it.dst)


ON_THE_LINE = [(1, [1, 2, 3], 1), (1, [3, 2, 1], 1), (1, [1], 2), (1, [2, 3], 2)]


@pytest.mark.parametrize("patch", [True, False], ids=["patch ports", "cables in its configuration"])
def test_faucet(ovs, tmp_path, patch):
    hosts = {place: on_port(ovs, *place) for place in HOSTS}
    with faucet(ovs, tmp_path, patch) as configuration:
        ovs.revalidate()
        with watching(tmp_path, ovs, *([] if patch else ["--topology", configuration])) as daemon:
            assert len(daemon.items("links")) == 4
            before = ovs.sent("s2p103").bytes
            ledger, links = converse(hosts, ON_THE_LINE)
            expect(daemon, ledger)
            expect(daemon, ledger, "link,src_mac,dst_mac", {"link": links})
            expect_balance(daemon, ovs.place("s2p103"), ovs.sent("s2p103").bytes - before)


def test_cables_that_nothing_describes(ovs, tmp_path):
    hosts = plain(ovs, patch=False)
    announce(hosts.values())
    with watching(tmp_path, ovs) as daemon:
        before = ovs.sent("s2p103").bytes
        ledger, links = converse(hosts, ON_THE_LINE)
        expect(daemon, ledger)
        expect(daemon, ledger, "ingress,dst_mac")
        expect(daemon, ledger, "link,src_mac,dst_mac", {"link": links})
        expect_balance(daemon, ovs.place("s2p103"), ovs.sent("s2p103").bytes - before)


def test_access_ports_and_trunks(ovs, tmp_path):
    hosts = vlans(ovs)
    announce(hosts.values())
    ways = [(1, [1, 2, 3], 1), (2, [1, 2, 3], 3), (3, [1, 2, 3], 2), (3, [3, 2, 1], 3), (2, [2, 1], 2)]
    with watching(tmp_path, ovs) as daemon:
        ledger, links = converse(hosts, ways)
        vlan = lambda it: 10 if it.src.interface.endswith("p1") else 20
        expect(daemon, ledger, "src_mac,dst_mac,vlan", {"vlan": vlan})
        expect(daemon, ledger, "link,src_mac,dst_mac", {"link": links})
        expect(daemon, ledger.only(lambda it: vlan(it) == 10), vlan=10)

        refused = Ledger()
        refused.send(on_port(ovs, 1, 3, tag=30), hosts[3, 3], 60, arrives=False)
        expect(daemon, refused, "ingress,vlan", {"vlan": lambda it: 30}, outcome="dropped")


@pytest.mark.parametrize("mode", ["active-backup", "balance-tcp"])
def test_a_bond_shows_each_packet_on_the_member_that_carried_it(ovs, tmp_path, mode):
    hosts = bonded(ovs, mode)
    announce(hosts.values())
    pairs = [(hosts[1, 1], hosts[2, 1]), (hosts[1, 2], hosts[2, 2]), (hosts[2, 1], hosts[1, 2])]
    with watching(tmp_path, ovs) as daemon:
        bonds = {edge["name"]: edge["bond"] for edge in daemon.items("edges") if edge["bond"]}
        assert bonds == {name: f"bond{n}" for n in (1, 2) for name in members(n)}
        ledger, carriers = Ledger(), {}
        for port in range(4000, 4024):
            src, dst = pairs[port % 3]
            ends = members(int(src.interface[1]))
            before = [ovs.departed(name) for name in ends]
            ledger.send(src, dst, 40, 200 + 300 * (port % 3), (port, 9))
            [carriers[port]] = (name for name, old in zip(ends, before, strict=True) if ovs.departed(name) >= old + 40)
        assert len(set(carriers.values()) & set(members(1))) == {"active-backup": 1, "balance-tcp": 2}[mode]
        settle()
        expect(daemon, ledger, noise=CHATTER)
        links = lambda it: [ovs.place(carriers[it.src_port]), it.dst.place]
        expect(daemon, ledger, "link,src_mac,dst_mac", {"link": links}, noise=CHATTER)


@pytest.mark.parametrize("patch", [True, False], ids=["patch ports", "cables"])
def test_a_spanning_tree_leaves_the_blocked_link_empty(ovs, tmp_path, patch):
    hosts = spanning_tree(ovs, patch)
    with watching(tmp_path, ovs) as daemon:
        ledger, links = converse(hosts, [(1, [3, 2, 1, 4], 1), (2, [4, 1, 2, 3], 2), (1, [1, 2, 3], 1), (1, [1, 4], 2)])
        assert ovs.sent("s3p104").bytes + ovs.sent("s4p103").bytes < 60 * 200
        expect(daemon, ledger, noise=CHATTER // 4)
        expect(daemon, ledger, "link,src_mac,dst_mac", {"link": links}, noise=CHATTER // 4)
        for name in ("s3p104", "s4p103"):
            assert shown(daemon, "dst_mac", link=ovs.place(name)).keys() <= {("01:80:c2:00:00:00",)}


def test_in_a_loop_of_patch_ports_traffic_is_where_the_rules_steer_it(ovs, tmp_path):
    ways = [(1, [1, 2, 3], 1), (1, [1, 4, 3], 2), (2, [1, 4, 3, 2], 1)]
    hosts = steered(ovs, {(way[-1], port): way for _, way, port in ways})
    with watching(tmp_path, ovs) as daemon:
        assert len(daemon.items("links")) == 8
        ledger, links = converse(hosts, ways)
        expect(daemon, ledger, "ingress,dst_mac")
        expect(daemon, ledger, "link,dst_mac", {"link": links})

        # The entry keeps its key and its action, but the packets take the other way round.
        src, dst = hosts[1, 1], hosts[3, 1]
        steer(ovs, f"dl_dst={dst.mac}", [1, 4, 3], 1)
        settle()
        ledger.send(src, dst, 60, 1400)
        settle()
        moved = lambda it: along([1, 4, 3], dst) if it.length == 1400 else links(it)
        expect(daemon, ledger, "link,dst_mac", {"link": moved})
