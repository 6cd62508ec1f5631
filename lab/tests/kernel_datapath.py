"""TCP between namespaces on the kernel datapath. `test_kernel.py` runs these tests in a guest."""

import pytest

from lab.bridges import along
from lab.frames import mac
from lab.namespaces import FAR, SERVICE, kernel_datapath, translated, tunnel, veth_line
from lab.traffic import (
    Due,
    await_dumps,
    await_sources,
    differences,
    eventually,
    expect_balance,
    settle,
    shown,
    watching,
)

# The packets that open a connection pass before their entries are made.
OPENING = 1000


@pytest.fixture
def net():
    with kernel_datapath() as network:
        yield network


def warm_up(net, pairs):
    """Has the bridges learn the hosts. What this leaves in the cache is not traffic for a monitor that starts later."""
    for pair in pairs:
        net.transfer(*pair, 200_000)
    net.ovs.revalidate()
    net.sent.clear()


def expect(daemon, net, group_by, keys, slack=OPENING, noise=0, **filters):
    """`keys` gives the groups of a pair of hosts."""
    due = {key: Due(size - slack - size // 100, size) for pair, size in net.sent.items() for key in keys(*pair)}
    assert due
    eventually(lambda: differences(due, shown(daemon, group_by, **filters), noise))


def names(src, dst):
    return [(src.name, dst.name)]


def test_bridges_that_veth_pairs_join(net, tmp_path):
    first, second, last = veth_line(net)
    pairs = [(first, last), (second, last), (first, second)]
    warm_up(net, pairs)
    with watching(tmp_path, net.ovs) as daemon:
        assert len(daemon.items("links")) == 4
        before = net.ovs.sent("s2-eth103").bytes
        for n, pair in enumerate(pairs, 2):
            net.transfer(*pair, n * 1_000_000)
        settle()
        expect(daemon, net, "src_host,dst_host", names)
        way = lambda src, dst: [1, 2, 3] if dst == last else [3, 2, 1] if src == last else [1]
        links = lambda src, dst: [(link, src.mac, dst.mac) for link in along(way(src, dst), dst)]
        expect(daemon, net, "link,src_mac,dst_mac", links)
        expect(daemon, net, "src_host,dst_host,dst,dst_port", lambda src, dst: [(src.name, dst.name, None, None)])
        expect_balance(daemon, net.ovs.place("s2-eth103"), net.ovs.sent("s2-eth103").bytes - before)
        assert daemon.get("status")["sources"]["cache"]["skipped"] == 0

        net.ovs.appctl("revalidator/purge")
        # An entry is known to be gone when two dumps lack it. Before that, a larger successor passes for it.
        await_dumps(daemon, 2)
        net.transfer(first, last, 5_000_000)
        settle()
        expect(daemon, net, "src_host,dst_host", names, 2 * OPENING)

        net.ovs.stop_switch()
        net.ovs.start_switch()
        await_sources(daemon, net.ovs)
        await_dumps(daemon, 2)
        net.transfer(first, last, 5_000_000)
        settle()
        expect(daemon, net, "src_host,dst_host", names, 3 * OPENING)


@pytest.mark.parametrize("bridged", [False, True], ids=["over a veth", "over a bridge"])
def test_a_geneve_tunnel(net, tmp_path, bridged):
    near, far = tunnel(net, bridged)
    warm_up(net, [(near, far)])
    with watching(tmp_path, net.ovs) as daemon:
        net.transfer(near, far, 3_000_000)
        settle()
        # The outer packets are no conversation. ARP between the tunnel's ends is one.
        arp = 500
        expect(daemon, net, "src_mac,dst_mac", lambda src, dst: [(src.mac, dst.mac)], noise=arp)
        for sender, receiver in net.sent:
            only = lambda src, dst: [(src.place, dst.mac)] * (src == sender)
            expect(daemon, net, "ingress,dst_mac", only, link=receiver.place)
        [edge] = (edge for edge in daemon.items("edges") if edge["kind"] == "tunnel")
        assert (edge["name"], edge["peer"]) == (far.interface, FAR)


def test_connections_that_are_tracked_and_translated(net, tmp_path):
    *clients, server = translated(net)
    with watching(tmp_path, net.ovs) as daemon:
        for n, client in enumerate(clients, 2):
            net.transfer(client, server, n * 1_000_000, SERVICE)
        settle()
        assert any("recirc(" in entry and "ct(" in entry for entry in net.ovs.cache())
        expect(daemon, net, "src_host,dst_host", names)
        expect(daemon, net, "ingress,link,outcome", lambda src, dst: [(src.place, dst.place, "forwarded")])
        # The rules look at the address of a connection's first packet before it is translated, and of the others after.
        packets = shown(daemon, "dst", "packets", link=server.place)
        assert {dst for (dst,) in packets} <= {SERVICE, server.address, None}
        assert packets[(SERVICE,)] <= 2 * len(clients) < packets[(server.address,)]
        called = lambda src, dst: [(src.name, mac(SERVICE).hex(":"))] * (dst == server)
        expect(daemon, net, "src_host,dst_mac", called, link=server.place)
        assert daemon.get("status")["sources"]["cache"]["skipped"] == 0
