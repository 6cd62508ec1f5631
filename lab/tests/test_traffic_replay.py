"""The first minute of UNI1, a trace from a data centre."""

import os
from collections import Counter

import pytest

from lab.bridges import plain
from lab.hosts import announce
from lab.ovn import open_virtual_network
from lab.replay import behind, first_minute, inside, replay
from lab.traffic import expect_balance, settle, shown, watching

pytestmark = pytest.mark.skipif("CEMON_TEST_DATA" not in os.environ, reason="CEMON_TEST_DATA is not set")


def judge(sent, groups):
    print(f"{groups.total():,} of {sent.total():,} bytes, {len(groups)} of {len(sent)} pairs")
    assert len(sent) > 500
    assert not {pair: (size, sent[pair]) for pair, size in groups.items() if size > sent[pair]}
    assert groups.total() >= 0.98 * sent.total()


def test_on_plain_bridges(ovs, tmp_path):
    packets = first_minute()
    hosts = behind(list(plain(ovs).values()), packets)
    announce(hosts.values())
    with watching(tmp_path, ovs) as daemon:
        before = {name: ovs.sent(name).bytes for name in ("s1p102", "s3p102", "s2p1")}
        sent = replay(packets, hosts)
        settle()
        judge(Counter({(a.mac, b.mac): size for (a, b), size in sent.items()}), shown(daemon, "src_mac,dst_mac"))
        for name, start in before.items():
            expect_balance(daemon, ovs.place(name), ovs.sent(name).bytes - start)


def test_on_ovn(tmp_path):
    packets = first_minute()
    with open_virtual_network() as ovn:
        vms = [ovn.vm(f"vm-{n}", f"10.1.1.{n + 1}", 1 + n % 2) for n in range(200)]
        ovn.plug("centre", vms, secure=False)
        flags = ["--ovn-sb", ovn.southbound]
        with (
            watching(tmp_path / "1", ovn.hypervisors[1], *flags) as first,
            watching(tmp_path / "2", ovn.hypervisors[2], *flags) as second,
        ):
            sent = replay(packets, inside(vms, packets), ovn)
            settle()
            for n, daemon in ((1, first), (2, second)):
                here = ovn.hypervisors[n]
                seen = {(a.name, b.name): size for (a, b), size in sent.items() if a.ovs is here or b.ovs is here}
                judge(Counter(seen), shown(daemon, "src_host,dst_host"))
                leaving = sum(size for (a, b), size in sent.items() if a.ovs is here and b.ovs is not here)
                expect_balance(daemon, here.place(ovn.tunnel(n)), leaving)
