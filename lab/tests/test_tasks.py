"""Tasks and the applications on real Open vSwitch, against what was sent."""

import random
import signal
import time
from collections import Counter

from lab.daemon import cemon
from lab.frames import host, udp
from lab.ovs import ABILENE, LINE, link_port
from lab.processes import wait_for
from lab.routed import take_over, totals


def reported(daemon, task, after=0):
    reports = daemon.items(f"tasks/{task['id']}/reports")[after:]
    return {report["source"] for report in reports}, sum(row["bytes"] for it in reports for row in it["rows"])


def test_the_matrix_the_heavy_hitters_and_the_sizes_equal_what_was_sent(ovs, tmp_path):
    ovs.build(ABILENE, host_ports=2)
    chance = random.Random(5)
    places = [(switch, port) for switch in ovs.switches for port in (1, 2)]
    flows = {
        1000 + n: (*chance.sample(places, 2), 100 + 10 * n, 1 + int(chance.paretovariate(1)) % 60) for n in range(60)
    }
    with cemon(tmp_path, "--mode", "controller", "--interval", "500ms", "--idle-timeout", "8s") as daemon:
        take_over(ovs, daemon, (1, 2))
        top = daemon.post("tasks", {"operation": "top", "k": 100, "interval": "500ms"})
        # One at a time, since in a burst Open vSwitch credits new rules with other flows' packets.
        for port, (src, dst, length, _) in flows.items():
            ovs.inject(*src, [udp(host(*src), host(*dst), port, length=length)])
            time.sleep(0.05)
        for port, (src, dst, length, packets) in flows.items():
            ovs.inject(*src, [udp(host(*src), host(*dst), port, length=length)] * (packets - 1))
            time.sleep(0.005)
        sent = {port: length * packets for port, (_, _, length, packets) in flows.items()}

        def check():
            for query, name in (
                ("group_by=host", lambda place: host(*place)),
                ("group_by=subnet", lambda place: f"{host(place[0], 0)}/24"),
                ("group_by=switch", lambda place: f"{place[0]:016x}"),
            ):
                cells = Counter()
                for port, (src, dst, _, _) in flows.items():
                    cells[name(src), name(dst)] += sent[port]
                assert {(it["src"], it["dst"]): it["bytes"] for it in daemon.items(f"matrix?{query}")} == cells
            largest = daemon.get("top?by=bytes&state=all&limit=10")["items"]
            assert [flow["bytes"] for flow in largest] == sorted(sent.values(), reverse=True)[:10]
            assert all(sent[flow["match"]["udp_src"]] == flow["bytes"] for flow in largest)
            sizes = {it["min_bytes"]: it["flow_count"] for it in daemon.items("sizes") if it["flow_count"]}
            assert sizes == Counter(1 << size.bit_length() - 1 for size in sent.values())

        wait_for(lambda: totals(daemon) == {port: flow[3] for port, flow in flows.items()}, "exact totals")
        check()
        wait_for(lambda: not daemon.items("flows"), "end of the flows")
        check()
        by_task = Counter()
        for row in (row for report in daemon.items(f"tasks/{top['id']}/reports") for row in report["rows"]):
            by_task[row["match"]["udp_src"]] += row["bytes"]
        assert by_task == sent


def test_with_only_tasks_aggregates_count_a_subnet_on_a_link_through_expiry(ovs, tmp_path):
    ovs.build(LINE, host_ports=2, patch=False)
    config, link = tmp_path / "cemon.toml", f"0x1:{link_port(2)}"
    kept = f'poll = "tasks"\n[[tasks]]\ninterval = "500ms"\nselect = {{ link = "{link}", src = "10.0.1.1" }}\n'
    config.write_text(kept + '[[tasks]]\nname = "gone"\ntuner = "flowsense"\n')
    with cemon(tmp_path, "--config", config, "--mode", "controller", "--idle-timeout", "2s") as daemon:
        take_over(ovs, daemon, (1, 2))
        config.write_text(kept)
        daemon.process.send_signal(signal.SIGHUP)
        [subnet] = wait_for(lambda: len(tasks := daemon.items("tasks")) == 1 and tasks, "reload")
        assert (subnet["id"], subnet["configured"]) == (1, True)
        others = [
            daemon.post("tasks", {"select": {"src": "10.0.1.1"}, "tuner": tuner}) for tuner in ("auto", "flowsense")
        ]
        time.sleep(2)
        skipped = len(daemon.items(f"tasks/{subnet['id']}/reports"))
        for flow in range(40):
            for port in (1, 2):
                ovs.inject(1, port, [udp(host(1, port), host(3), 1000 + flow)])
                time.sleep(0.04)
            ovs.inject(1, 1, [udp(host(1), host(3), 1000 + flow)] * 4)
        wait_for(lambda: not daemon.items("flows"), "end of the flows")
        time.sleep(1.5)
        assert reported(daemon, subnet, skipped) == ({"aggregate"}, 40 * 500)
        assert [reported(daemon, task) for task in others] == [({"aggregate"}, 40 * 500), ({"flows"}, 40 * 500)]
        assert daemon.get("cost")["purposes"]["polling"]["sent_messages"] < 30


def test_a_query_reads_now_and_loss_is_found_between_the_ends(ovs, tmp_path):
    ovs.build(LINE, patch=False)
    with cemon(tmp_path, "--mode", "controller", "--poll", "tasks") as daemon:
        take_over(ovs, daemon)
        frame = udp(host(1), host(3), 1000)
        ovs.inject(1, 1, [frame])
        [flow] = wait_for(lambda: daemon.items("flows"), "flow")
        # Its cache would still send the next packets to the controller, and count them both ways.
        ovs.appctl("revalidator/purge")
        ovs.inject(1, 1, [frame] * 9)
        time.sleep(0.5)
        ovs.ofctl("add-flow", "s2", "priority=200,udp,actions=drop")
        time.sleep(0.5)
        ovs.inject(1, 1, [frame] * 30)
        time.sleep(1.2)
        assert daemon.items("flows")[0]["age"] is None
        assert [it["packets"] for it in daemon.post("query", {"select": {"src_port": 1000}})["items"]] == [40]
        loss = daemon.get(f"flows/{flow['id']}/loss?window=200ms")
        assert [loss[key] for key in ("sent", "received", "lost", "ratio", "margin")] == [40, 10, 30, 0.75, 0]


def test_a_surge_a_scan_and_a_drop_are_found_and_steady_traffic_is_none(ovs, tmp_path):
    ovs.build(LINE)
    with cemon(tmp_path, "--mode", "controller") as daemon:
        take_over(ovs, daemon)

        def send(seconds, rates):
            start = time.monotonic()
            for tick in range(seconds * 20):
                for port, count in rates.items():
                    ovs.inject(1, 1, [udp(host(1), host(3), port, length=1000)] * count)
                time.sleep(max(0, start + (tick + 1) / 20 - time.monotonic()))

        def found():
            return [(it["kind"], it["flows"][0]["match"]["udp_src"]) for it in daemon.items("anomalies")]

        send(12, {1: 5})
        assert found() == []
        send(4, {1: 5, 2: 40})
        assert found() == [("surge", 2)]
        ovs.inject(2, 1, [udp(host(2), host(3), 3, target) for target in range(90)])
        send(2, {1: 5})
        assert found()[0] == ("scan", 3)
        assert daemon.items("anomalies")[0]["evidence"][0]["at"] == f"host {host(2)}"
        wait_for(lambda: found()[0][0] == "drop", "drop", 5)
