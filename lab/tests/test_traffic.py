"""Who talks to whom on plain bridges: what is counted, how it is named, and what it outlasts."""

import os
from dataclasses import replace

import pytest

from lab.bridges import along, plain
from lab.frames import udp
from lab.hosts import Conversation, Host, Ledger, announce
from lab.ovs import link_port
from lab.processes import frozen, has_had_children, run, wait_for
from lab.traffic import await_dumps, await_sources, eventually, expect, expect_balance, settle, shown, talk, watching


@pytest.fixture
def hosts(ovs):
    hosts = plain(ovs)
    announce(hosts.values())
    return hosts


@pytest.fixture
def pairs(hosts):
    ends = [((1, 1), (3, 1)), ((3, 1), (1, 1)), ((1, 1), (1, 2)), ((2, 1), (3, 2)), ((1, 2), (2, 2))]
    return [(hosts[src], hosts[dst]) for src, dst in ends]


def switch_of(host):
    return int(host.address.split(".")[2])


def line(it):
    first, last = switch_of(it.src), switch_of(it.dst)
    return list(range(first, last + 1) if first < last else range(first, last - 1, -1))


def links(it):
    return along(line(it), it.dst)


def test_each_pair_counts_once_and_on_the_links_that_it_crossed(ovs, pairs, tmp_path):
    with watching(tmp_path, ovs) as daemon:
        assert len(daemon.items("links")) == 4
        before = {name: ovs.sent(name).bytes for name in ("s1p102", "s2p101", "s2p103", "s3p1", "s2p1")}
        ledger = talk(pairs)
        expect(daemon, ledger)
        expect(daemon, ledger, "link,src_mac,dst_mac", {"link": links})
        expect(daemon, ledger, "switch,src_mac", {"switch": lambda it: [f"{n:016x}" for n in line(it)]})
        expect(daemon, ledger, "ingress,outcome")

        expect(daemon, ledger.only(lambda it: ovs.place("s2p103") in links(it)), link=f"0x2:{link_port(3)}")
        expect(daemon, ledger.only(lambda it: 3 in line(it)), switch="0x3")
        expect(daemon, ledger.only(lambda it: it.src == pairs[0][0]), "dst_mac", src_mac=pairs[0][0].mac)
        for name, start in before.items():
            expect_balance(daemon, ovs.place(name), ovs.sent(name).bytes - start)

        answer = daemon.get("traffic?group_by=src_mac,dst_mac&from=-10m")
        sizes = [item["bytes"] for item in answer["items"]]
        assert sizes == sorted(sizes, reverse=True) and sum(sizes) == answer["bytes"]
        assert not answer["partial"] and not any(item["sampled"] for item in answer["items"])
        assert daemon.get("status")["sources"]["cache"]["skipped"] == 0


def test_host_ports_have_load_and_history_but_are_no_links(ovs, hosts, pairs, tmp_path):
    with watching(tmp_path, ovs) as daemon:
        ledger = talk(pairs)
        edges = lambda: {edge["name"]: edge for edge in daemon.items("edges")}
        for host in hosts.values():
            wait_for(lambda: edges()[host.interface]["sent"]["bytes"] == ovs.sent(host.interface).bytes, "counter")
            edge = edges()[host.interface]
            assert (f"{edge['dpid']}:{edge['port']}", edge["kind"]) == (host.place, "host")
            assert edge["received"]["packets"] == ovs.arrived(host.interface)
        assert {name for name, edge in edges().items() if edge["kind"] != "internal"} == {
            host.interface for host in hosts.values()
        }
        for host in (hosts[3, 1], hosts[2, 1]):
            history = lambda: daemon.items(f"links/history?link={host.place}")
            due = sum(it.length * count for it, count in ledger.packets.items() if it.dst == host)
            wait_for(lambda: history() and sum(step["bytes"] for step in history()) == due, "history")


def test_a_host_is_called_by_its_name_or_its_address_or_its_mac(ovs, tmp_path):
    hosts = plain(ovs)
    named, announced, silent = replace(hosts[1, 1], name="web <1>"), hosts[2, 1], hosts[3, 1]
    silent = replace(silent, name=silent.mac)
    ovs.vsctl("set", "interface", named.interface, f'external_ids:iface-id="{named.name}"')
    silent.emit([udp(silent.address, named.address, 1)])
    ovs.revalidate()
    ovs.appctl("revalidator/purge")
    with watching(tmp_path, ovs) as daemon:
        announce([named, announced])
        settle()
        ledger = talk([(named, announced), (announced, silent), (silent, named)])
        expect(daemon, ledger, "src_host,dst_host")
        expect(daemon, ledger.only(lambda it: it.dst == named), "src_host", dst_host=named.name)


def test_a_field_is_null_as_far_as_the_cache_masks_it(ovs, hosts, tmp_path):
    src, far, near = hosts[1, 1], hosts[3, 1], hosts[2, 1]
    ovs.ofctl("add-flow", "s3", "priority=1,ip,nw_dst=10.0.3.0/24,actions=normal")
    with watching(tmp_path, ovs) as daemon:
        ledger = talk([(src, far), (src, near)])
        # The same entry takes these, though their address is not that of the packet that made it.
        far_entries = lambda: [entry for entry in ovs.cache() if f"dst={far.mac}" in entry]
        src.emit([udp(src.address, far.address, 1)[:30] + bytes([10, 0, 3, 200]) + bytes(66)] * 50)
        ledger.packets[Conversation(src, far, 0, 0, 100)] += 50
        assert len(far_entries()) == 1 and "/255.255.255.0" in far_entries()[0]

        for name in ("src", "dst", "dst/25", "src/24", "src_port", "dst_port", "protocol", "vlan"):
            expect(daemon, ledger, f"dst_mac,{name}", {name: lambda it: None})
        for name, prefix in (("dst/24", "10.0.3.0/24"), ("dst/16", "10.0.0.0/16")):
            expect(daemon, ledger, name, {name: lambda it: prefix if it.dst == far else None})
        assert not shown(daemon, "src_mac", dst=far.address) and not shown(daemon, "src_mac", dst_port=9)


def test_drops_are_told_from_what_is_forwarded(ovs, hosts, pairs, tmp_path):
    ovs.ofctl("add-flow", "s1", "priority=1,udp,tp_dst=23,actions=drop")
    with watching(tmp_path, ovs) as daemon:
        ledger = Ledger()
        ledger.send(*pairs[0], 70, 333, (4000, 23), arrives=False)
        talk(pairs, ledger)
        outcome = {"outcome": lambda it: "dropped" if it.dst_port == 23 else "forwarded"}
        expect(daemon, ledger, "ingress,outcome", outcome)
        expect(daemon, ledger.only(lambda it: it.dst_port == 23), "ingress,protocol,dst_port", outcome="dropped")
        expect(daemon, ledger.only(lambda it: it.dst_port != 23), "link,src_mac", {"link": links}, outcome="forwarded")
        assert not shown(daemon, "src_mac", outcome="dropped", link=ovs.place("s1p102"))


def test_a_flood_counts_once_and_on_every_link(ovs, hosts, tmp_path):
    src, nobody = hosts[2, 1], Host("nobody", "10.0.8.8", "", ovs)
    with watching(tmp_path, ovs) as daemon:
        ledger = Ledger()
        ledger.send(src, nobody, 60, 500, arrives=False)
        settle()
        expect(daemon, ledger, "src_mac,dst_mac,outcome")
        exits = [host.interface for host in hosts.values() if host != src] + ["s2p101", "s2p103"]
        ovs.revalidate()
        assert all(ovs.sent(name).bytes >= 30_000 for name in exits)
        flooded = {ovs.place(name) for name in exits}
        groups = shown(daemon, "link")
        assert {groups.pop((link,), 0) for link in flooded} == {59 * 500}
        # Each bridge also floods to its own internal port.
        assert sorted(link[:16] for (link,) in groups) == [f"{n:016x}" for n in (1, 2, 3)]


def test_what_the_cache_counted_before_the_start_is_not_traffic(ovs, pairs, tmp_path):
    ovs.vsctl("set", "open_vswitch", ".", "other_config:max-idle=120000")
    for pair in pairs:
        Ledger().send(*pair, 50)
    ovs.revalidate()
    with watching(tmp_path, ovs) as daemon:
        assert not shown(daemon, "src_mac")
        expect(daemon, talk(pairs), missed=0)


def expire(ovs, hosts, daemon):
    ovs.vsctl("set", "open_vswitch", ".", "other_config:max-idle=500")
    wait_for(lambda: not ovs.cache(), "expiry")
    ovs.vsctl("remove", "open_vswitch", ".", "other_config", "max-idle")


def purge(ovs, hosts, daemon):
    ovs.appctl("revalidator/purge")
    await_dumps(daemon, 2)


def restart_switch(ovs, hosts, daemon):
    ovs.stop_switch()
    wait_for(lambda: daemon.get("traffic?group_by=src_mac")["partial"], "word of the missing switch")
    ovs.start_switch()
    await_sources(daemon, ovs)
    announce(hosts.values())


def restart_database(ovs, hosts, daemon):
    ovs.stop_database()
    wait_for(lambda: not daemon.get("status")["sources"]["database"]["connected"], "word of the missing database")
    ovs.start_database()
    await_sources(daemon, ovs)


@pytest.mark.parametrize("upset", [expire, purge, restart_switch, restart_database])
def test_counts_go_on_after(ovs, hosts, pairs, tmp_path, upset):
    with watching(tmp_path, ovs) as daemon:
        ledger = talk(pairs)
        expect(daemon, ledger)
        upset(ovs, hosts, daemon)
        settle()
        # More than before, so that a new entry cannot be told from the old one by its counter.
        for conversation in list(ledger.packets):
            ledger.send(conversation.src, conversation.dst, 75, conversation.length, conversation[2:4])
        settle()
        expect(daemon, ledger, missed=2)
        expect(daemon, ledger, "link,src_mac,dst_mac", {"link": links}, missed=2)


def test_an_entry_that_is_replaced_between_two_dumps(ovs, hosts, tmp_path):
    src, fewer, more = hosts[1, 1], hosts[2, 1], hosts[3, 1]
    with watching(tmp_path, ovs) as daemon:
        ledger = talk([(src, fewer), (src, more)])
        with frozen(daemon.process):
            ovs.appctl("revalidator/purge")
            ledger.send(src, fewer, 20, 200)
            ledger.send(src, more, 75, 330, (4001, 9))
        settle()
        expect(daemon, ledger.only(lambda it: it.dst == fewer), missed=2, dst_mac=fewer.mac)
        # A counter that has overtaken the old one looks like the old one, so up to its count is unattributed.
        expect(daemon, ledger.only(lambda it: it.dst == more), missed=61, dst_mac=more.mac)
        expect_balance(daemon, more.place, 135 * 330)


def test_what_the_cache_has_lost_is_unattributed(ovs, hosts, tmp_path):
    src, dst = hosts[1, 1], hosts[3, 1]
    with watching(tmp_path, ovs) as daemon:
        ledger = talk([(src, dst)])
        with frozen(daemon.process):
            ledger.send(hosts[1, 2], dst, 70, 1000)
            ovs.revalidate()
            ovs.appctl("revalidator/purge")
        settle()
        expect(daemon, ledger.only(lambda it: it.src == src))
        for link in (dst.place, ovs.place("s2p103")):
            expect_balance(daemon, link, 60 * 200 + 70 * 1000)


def test_ports_that_come_while_the_database_is_away_are_learned(ovs, hosts, tmp_path):
    late = Host("late", "10.0.3.3", "s3p3", ovs)
    with watching(tmp_path, ovs) as daemon:
        with frozen(daemon.process):
            ovs.stop_database()
            ovs.start_database()
            ovs.configure("add-port s3 s3p3", "set interface s3p3 type=dummy external_ids:iface-id=late")
        await_sources(daemon, ovs)
        eventually(lambda: ["no edge s3p3"] * all(edge["name"] != "s3p3" for edge in daemon.items("edges")))
        announce([late])
        expect(daemon, talk([(hosts[1, 1], late)]), "link,dst_host", {"link": links})


def test_nothing_is_written_and_no_program_is_started(ovs, hosts, pairs, tmp_path):
    def state():
        rules = [ovs.ofctl("dump-flows", "--no-stats", f"s{n}") for n in ovs.switches]
        return run("ovsdb-tool", "show-log", "-mm", ovs.folder / "conf.db"), rules

    before = state()
    with watching(tmp_path, ovs) as daemon:
        expect(daemon, talk(pairs))
        assert has_had_children(os.getpid()) and not has_had_children(daemon.process.pid)
    assert state() == before
