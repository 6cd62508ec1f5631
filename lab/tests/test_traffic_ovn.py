"""Who talks to whom under OVN, as the monitor on one of its two hypervisors sees it."""

from dataclasses import replace

import pytest

from lab import tenants
from lab.frames import mac
from lab.hosts import Conversation, Ledger, announce
from lab.ovn import open_virtual_network, underlay
from lab.processes import wait_for
from lab.traffic import expect, expect_balance, settle, shown, talk, watching

NAMES = "src_host,dst_host"
# A tracked conversation has entries for when it is new and for when it is established, and a third to translate it.
TRACKED = 3
stateful_or_not = pytest.mark.parametrize("stateful", [False, True], ids=["stateless", "stateful"])


@pytest.fixture
def ovn():
    with open_virtual_network() as network:
        yield network


@pytest.fixture
def here(ovn):
    return ovn.hypervisors[1]


def monitor(folder, ovn):
    return watching(folder, ovn.hypervisors[1], "--ovn-sb", ovn.southbound)


def routed(ovn, stateful):
    web, db = tenants.routed(ovn)
    for name in ("web", "db") * stateful:
        tenants.security_group(ovn, name)
    return web, db


def expect_all(daemon, ovn, ledger, missed):
    """Each packet counts once, and under the machines at this end. Behind a router, a remote sender may be unknown."""
    here = ovn.hypervisors[1]
    tunnel = here.place(ovn.tunnel(1))
    expect(daemon, ledger, "outcome", missed=missed)
    for src in {it.src for it in ledger.packets if it.src.ovs is here}:
        expect(daemon, ledger.only(lambda it: it.src == src), NAMES, missed=missed, ingress=src.place)
    inbound = ledger.only(lambda it: it.src.ovs is not here)
    expect(daemon, inbound, "dst_host", missed=missed, ingress=tunnel)
    possible = {(name, it.dst.name) for it in inbound.packets for name in (it.src.name, None)}
    assert shown(daemon, NAMES, ingress=tunnel).keys() <= possible
    for link, dst in {(it.dst.place if it.dst.ovs is here else tunnel, it.dst) for it in ledger.packets}:
        expect(daemon, ledger.only(lambda it: it.dst == dst), "outcome", missed=missed, link=link, dst_host=dst.name)


@stateful_or_not
def test_a_logical_switch(ovn, here, tmp_path, stateful):
    vm = tenants.switch(ovn, "web", 1, 6)
    if stateful:
        tenants.security_group(ovn, "web")
    missed, tunnel = TRACKED if stateful else 1, here.place(ovn.tunnel(1))
    with monitor(tmp_path, ovn) as daemon:
        ledger = talk([(vm[0], vm[1]), (vm[1], vm[0]), (vm[0], vm[2]), (vm[2], vm[3]), (vm[3], vm[0]), (vm[0], vm[3])])
        link = lambda it: it.dst.place if it.dst.ovs is here else tunnel
        ingress = lambda it: it.src.place if it.src.ovs is here else tunnel
        expect(daemon, ledger, NAMES, missed=missed)
        expect(daemon, ledger, f"ingress,{NAMES}", {"ingress": ingress}, missed=missed)
        for place in (tunnel, vm[0].place, vm[2].place, vm[4].place):
            crossing = ledger.only(lambda it: link(it) == place)
            expect(daemon, crossing, NAMES, missed=missed, link=place)
            expect_balance(daemon, place, sum(it.length * count for it, count in crossing.packets.items()))
        # The cable under the tunnel may carry what the tunnel does.
        others = {key[1:] for key in shown(daemon, f"link,{NAMES}") if key[0] == here.place("wire")}
        assert others <= {(it.src.name, it.dst.name) for it in ledger.packets if link(it) == tunnel}
        assert {key for (key,) in shown(daemon, "link")} <= {here.place("wire"), *map(link, ledger.packets)}

        [edge] = (edge for edge in daemon.items("edges") if edge["kind"] == "tunnel")
        assert f"{edge['dpid']}:{edge['port']}" == tunnel and edge["peer"] in ("hv2", underlay(2))
        assert not daemon.items("links") and daemon.get("status")["sources"]["cache"]["skipped"] == 0


def test_a_security_group_drops_part_of_a_conversation(ovn, here, tmp_path):
    vm = tenants.switch(ovn, "web", 1, 4)
    tenants.security_group(ovn, "web")
    with monitor(tmp_path, ovn) as daemon:
        refused = Ledger()
        for src in (vm[0], vm[2]):
            refused.send(src, vm[1], 70, 1000, (4000, tenants.FORBIDDEN_PORT), arrives=False)
        allowed = talk([(vm[0], vm[1]), (vm[0], vm[2])])
        assert vm[1].received() == 60
        expect(daemon, allowed, NAMES, missed=TRACKED, outcome="forwarded")
        expect(daemon, refused, "src_host,dst_mac,protocol,dst_port", outcome="dropped")
        assert not shown(daemon, "src_host", outcome="dropped", link=here.place(ovn.tunnel(1)))

        stages = daemon.items("rules?group_by=datapath,stage")
        packets = {(it["logical"]["datapath"], it["logical"]["stage"]): it["packets"] for it in stages if it["logical"]}
        assert (packets["web", "ls_in_acl"], packets["web", "ls_in_l2_lkup"]) == (260, 120)
        rules = [rule for rule in daemon.items("rules") if rule.get("logical")]
        assert sum(rule["packets"] for rule in rules if rule["logical"]["stage"] == "ls_in_acl") == 260


@stateful_or_not
def test_a_router(ovn, here, tmp_path, stateful):
    web, db = routed(ovn, stateful)
    missed = TRACKED if stateful else 1
    with monitor(tmp_path, ovn) as daemon:
        pairs = [(web[0], db[0]), (web[0], db[1]), (web[0], db[2]), (web[2], db[1]), (db[0], web[0]), (web[1], db[0])]
        ledger = talk(pairs)
        expect_all(daemon, ovn, ledger, missed)
        router = {"dst_mac": lambda it: mac(it.src.router).hex(":")}
        sent = ledger.only(lambda it: it.src == web[0])
        expect(daemon, sent, "src_mac,dst_mac,dst_host", router, missed, ingress=web[0].place)


@stateful_or_not
def test_a_gateway_that_translates_addresses(ovn, here, tmp_path, stateful):
    web, db = routed(ovn, stateful)
    outside = tenants.gateway(ovn, floating=db[1])
    with monitor(tmp_path, ovn) as daemon:
        announce([outside])
        settle()
        ledger = Ledger()
        for n, vm in enumerate(web[:3]):
            ledger.send(vm, outside, 60, 200 + 100 * n, (4000 + n, 9))
            ledger.send(outside, vm, 60, 700 + 200 * n, (9, 4000 + n), tenants.GATEWAY)
        dumps = daemon.get("status")["sources"]["cache"]["bytes"]
        wait_for(lambda: daemon.get("status")["sources"]["cache"]["bytes"] > dumps, "dump between the two kinds")
        ledger.send(outside, db[1], 60, 500, (5000, 80), tenants.FLOATING)
        ledger.send(db[1], outside, 60, 600, (80, 5000))
        settle()
        expect_all(daemon, ovn, ledger, TRACKED)
        entering = ledger.only(lambda it: it.src == outside)
        # The entries for both outer addresses go on to the same later ones, so the address may be unknown.
        called = lambda vm: tenants.FLOATING if vm == db[1] else tenants.GATEWAY
        possible = {(a, b) for it in entering.packets for a in (called(it.dst), None) for b in (it.dst.name, None)}
        assert shown(daemon, "dst,dst_host", ingress=outside.place).keys() <= possible
        expect(daemon, entering, "dst_host", missed=TRACKED, link=here.place("patch-provider-to-br-int"))
        leaving = ledger.only(lambda it: it.dst == outside)
        expect(daemon, leaving, "dst_host", missed=TRACKED, link=here.place("patch-br-int-to-provider"))


@stateful_or_not
def test_a_load_balancer(ovn, here, tmp_path, stateful):
    web, db = routed(ovn, stateful)
    backends = db[:3]
    tenants.load_balancer(ovn, "web", backends)
    with monitor(tmp_path, ovn) as daemon:
        ledger = Ledger()
        for port in range(6000, 6016):
            client, ports = web[port % 2 * 2], (port, tenants.SERVICE_PORT)
            length, before = 200 + 100 * (port % 2), {vm: vm.received() for vm in backends}
            client.emit([client.datagram(tenants.SERVICE, *ports, length)])
            [chosen] = wait_for(lambda: [vm for vm in backends if vm.received() > before[vm]], "choice of a backend")
            ledger.packets[Conversation(client, chosen, *ports, length)] += 1
            ledger.send(client, chosen, 60, length, ports, tenants.SERVICE)
            ledger.send(chosen, client, 60, 900, (tenants.BACKEND_PORT, port))
        assert len({it.dst for it in ledger.packets} & set(backends)) > 1
        settle()
        expect_all(daemon, ovn, ledger, TRACKED)
        requests = ledger.only(lambda it: it.src == web[0])
        expect(daemon, requests, "dst,dst_host", {"dst": lambda it: tenants.SERVICE}, TRACKED, ingress=web[0].place)


def test_ports_have_the_names_that_openstack_and_kubernetes_give_them(ovn, tmp_path):
    ports = ["5d3f0c1e-7a42-4b8e-9c11-2f6a8d90b7e3", "0c9b2a77-31d5-4f60-8e2b-6b1e4c5d9f08", "shop_cart", "shop_till"]
    vms = [ovn.vm(name, f"10.1.3.{n + 1}", 1 + n % 2) for n, name in enumerate(ports)]
    ovn.plug("cloud", vms)
    ovn.label(vms[0], {"neutron:port_name": "billing db"})
    ovn.label(vms[1], {"neutron:port_name": ""})
    for pod in vms[2:]:
        ovn.label(pod, {"namespace": "shop", "pod": "true"})
    names = ["billing db", ports[1], "shop/cart", "shop/till"]
    vm = [replace(each, name=name) for each, name in zip(vms, names, strict=True)]
    with monitor(tmp_path, ovn) as daemon:
        expect(daemon, talk([(vm[0], vm[1]), (vm[3], vm[0]), (vm[2], vm[3]), (vm[1], vm[2])]), NAMES)


def test_local_ports_have_their_names_without_the_southbound_database(ovn, here, tmp_path):
    vm = tenants.switch(ovn, "web", 1, 4)
    with watching(tmp_path, here) as daemon:
        ledger = talk([(vm[0], vm[2]), (vm[0], vm[1]), (vm[3], vm[2])])
        name = lambda host: host.name if host.ovs is here else host.mac
        expect(daemon, ledger, NAMES, {"src_host": lambda it: name(it.src), "dst_host": lambda it: name(it.dst)})


def test_a_hundred_conversations_among_two_hundred_ports(ovn, tmp_path):
    vm = tenants.switch(ovn, "web", 1, 200)
    tenants.security_group(ovn, "web")
    with monitor(tmp_path, ovn) as daemon:
        ledger = Ledger()
        for n in range(100):
            ends = vm[2 * n], vm[(2 * n + 1 + n % 3) % 200]
            ledger.send(*(ends if n % 2 else reversed(ends)), 40, 200 + 10 * n)
        settle()
        expect(daemon, ledger, NAMES, missed=TRACKED)
