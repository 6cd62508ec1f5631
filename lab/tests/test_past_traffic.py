"""What was carried in a past range."""

import os
import random
import threading
import time
from collections import Counter

import pytest

from lab.bridges import plain
from lab.daemon import cemon
from lab.frames import udp
from lab.hosts import announce
from lab.processes import wait_for
from lab.replay import behind, first_minute, replay
from lab.traffic import settle, shown, watching


def test_each_range_has_its_own_bytes_also_for_a_flow_and_after_a_restart(ovs, tmp_path):
    ovs.build([(1, 1)], host_ports=2)
    for n in (1, 2):
        ovs.ofctl("add-flow", "s1", f"udp,in_port=1,nw_src=10.7.0.{n},nw_dst=10.7.0.9,actions=output:2")

    def check(daemon):
        for (start, end), due in ranges.items():
            span = {"from": start, "to": end}
            assert shown(daemon, "src", link="0x1:2", **span) == {
                (f"10.7.0.{n}",): it for n, it in zip((1, 2), due, strict=True)
            }
            flows = daemon.items(f"flows?from={start}&to={end}")
            assert sorted((it["match"]["ipv4_src"], it["range_bytes"], it["bytes"]) for it in flows) == [
                ("10.7.0.1", due[0], 93_000),
                ("10.7.0.2", due[1], 15_000),
            ]
            answer = daemon.get(f"traffic?from={start}&to={end}&step=1s")
            assert abs(answer["from"] - start) < 1.5 and abs(answer["to"] - end) < 1.5 and not answer["partial"]
            assert all(sum(point["bytes"] for point in it["series"]) == it["bytes"] for it in answer["items"])

    with cemon(tmp_path, "--data-dir", tmp_path / "data") as daemon:
        ovs.attach(daemon.port, service=True)
        wait_for(lambda: len(daemon.items("flows")) == 2, "flows")
        settle()
        ranges = {}
        for counts in ((900, 30), (30, 120)):
            start = time.time()
            ovs.inject(1, 1, [udp(f"10.7.0.{n}", "10.7.0.9", 7, 9, 100) for n in (1, 2) for _ in range(counts[n - 1])])
            ovs.revalidate()
            settle()
            ranges[start, time.time()] = [100 * count for count in counts]
        check(daemon)
    with cemon(tmp_path, "--data-dir", tmp_path / "data") as daemon:
        check(daemon)


def test_hosts_keep_their_names_when_the_switch_is_gone(ovs, tmp_path):
    hosts = plain(ovs)
    src, dst = hosts[1, 1], hosts[3, 1]
    ovs.vsctl("set", "interface", src.interface, "external_ids:iface-id=vm-7")
    with watching(tmp_path, ovs, "--data-dir", tmp_path / "data") as daemon:
        announce(hosts.values())
        src.emit([src.datagram(dst.address, 7, 9, 500)] * 50)
        settle()
        before = shown(daemon, "src_host,dst_host")
    assert ("vm-7", dst.address) in before
    (tmp_path / "cemon.toml").write_text(f'[names]\n"{dst.address}" = "printer"')
    with cemon(tmp_path, "--data-dir", tmp_path / "data", "--config", tmp_path / "cemon.toml") as daemon:
        assert shown(daemon, "dst_host", src_host="vm-7")["printer",] == before["vm-7", dst.address]
        assert daemon.items(f"hosts?search={dst.mac.upper()}") == [
            {"name": "printer", "address": dst.address, "mac": dst.mac, "port": dst.place}
        ]


@pytest.mark.skipif("CEMON_TEST_DATA" not in os.environ, reason="CEMON_TEST_DATA is not set")
def test_in_random_ranges_of_a_trace_each_link_adds_up_to_its_counter_and_the_top_ten_are_right(ovs, tmp_path):
    packets, chance, links = first_minute(), random.Random(17), ("s1p102", "s3p102", "s2p1")
    hosts = behind(list(plain(ovs).values()), packets)
    announce(hosts.values())
    places, counters, done = {name: ovs.place(name) for name in links}, {name: [] for name in links}, threading.Event()

    def read_counters():
        while not done.wait(0.1):
            for name in links:
                counters[name].append((ovs.sent(name).bytes, time.time()))

    with watching(tmp_path, ovs, "--data-dir", tmp_path / "data"):
        (reader := threading.Thread(target=read_counters)).start()
        time.sleep(3)
        start, log = time.time(), []
        try:
            replay(packets, hosts, log=log)
            end = time.time()
            time.sleep(4)
        finally:
            done.set()
            reader.join()

    def between(readings, first, last):
        """The least and the most that a counter has gained, if each end may be off by an interval."""
        before = lambda when: max(count for count, read in readings if read <= when)
        after = lambda when: min(count for count, read in readings if read >= when)
        return before(last - 1) - after(first + 1), after(last + 1) - before(first - 1)

    with cemon(tmp_path, "--data-dir", tmp_path / "data") as daemon:
        for _ in range(100):
            first, last = sorted(chance.uniform(start, end) for _ in range(2))
            for name in links:
                least, most = between(counters[name], first, last)
                items = shown(daemon, "src_mac,dst_mac", link=places[name], **{"from": first, "to": last}).total()
                rest = daemon.get(f"traffic?link={places[name]}&from={first}&to={last}")["unattributed"] or 0
                # The packet that makes an entry of the cache is in no item.
                assert 0.97 * least <= items <= most and least <= items + rest, (name, first - start, last - start)
            # A pair is among the top ten of the capture if no ten others are sure to have sent more in the covered time.
            answer = daemon.get(f"traffic?group_by=src_mac,dst_mac&from={first}&to={last}&limit=10")
            sure, possible = Counter(), Counter()
            for begun, ended, (src, dst), size in log:
                sure[src.mac, dst.mac] += size * (answer["from"] + 0.1 < begun and ended < answer["to"] - 0.1)
                possible[src.mac, dst.mac] += size * (answer["from"] - 0.1 < ended and begun < answer["to"] + 0.1)
            tenth = sure.most_common(10)[-1][1]
            for item in answer["items"]:
                pair = tuple(item["key"].values())
                assert item["bytes"] <= possible[pair] and possible[pair] + 3000 >= tenth, (
                    pair,
                    first - start,
                    last - start,
                )
        whole = Counter()
        for _, _, (src, dst), size in log:
            whole[src.mac, dst.mac] += size
        assert [pair for pair, _ in shown(daemon, "src_mac,dst_mac").most_common(10)] == [
            pair for pair, _ in whole.most_common(10)
        ]
