"""Open vSwitch's NetFlow, IPFIX and sFlow. Unless a test reads the flow cache too, CeMon is attached over TCP."""

import signal
import subprocess
import time

import pytest

from lab.bridges import along, plain
from lab.daemon import CEMON, cemon
from lab.exporters import (
    FIVE_TUPLE,
    attach,
    await_ties,
    collecting,
    export,
    exporters,
    nfcapd,
    nfdump,
    number_interfaces,
)
from lab.hosts import Ledger, announce
from lab.processes import free_port, run, wait_for
from lab.traffic import eventually, expect, expect_balance, settle, shown, talk, watching

# From a host's port, over these switches, to a host's port. Each has its answer, so that both hosts are seen to send.
WAYS = [(1, [1, 2, 3], 2), (2, [3, 2, 1], 1), (1, [1], 2), (2, [1], 1), (1, [2, 3], 1), (1, [3, 2], 1)]
NUMBERED = "engine_type=0 engine_id={n}"
LINKS = pytest.mark.parametrize("patch", [True, False], ids=["patch ports", "cables"])


def network(ovs, patch):
    hosts = plain(ovs, patch)
    number_interfaces(ovs)
    if not patch:
        ovs.await_cables(2)
    announce(hosts.values())
    return hosts, [(hosts[way[0], src], hosts[way[-1], dst]) for src, way, dst in WAYS]


def way_of(it):
    return WAYS[(it.src_port - 4000) % len(WAYS)][1]


PLACES = {"link": lambda it: along(way_of(it), it.dst), "switch": lambda it: [f"{n:016x}" for n in way_of(it)]}


def expect_all(daemon, ovs, ledger, before):
    expect(daemon, ledger, FIVE_TUPLE, missed=0)
    expect(daemon, ledger, "link,src,dst", PLACES, missed=0)
    expect(daemon, ledger, "switch,src_port", PLACES, missed=0)
    expect(daemon, ledger, "ingress,outcome,src_host,dst_host", missed=0)
    answer = daemon.get(f"traffic?from=-10m&group_by=dst_port&link={ovs.place('s2p103')}")
    assert (answer["bytes"], answer["unattributed"]) == (ovs.sent("s2p103").bytes - before, 0)
    assert not answer["partial"] and not answer["advice"] and not any(it["sampled"] for it in answer["items"])


@LINKS
@pytest.mark.parametrize("protocol", ["netflow", "ipfix"])
def test_records_are_exact_on_every_link_and_agree_with_nfdump(ovs, tmp_path, protocol, patch):
    _, pairs = network(ovs, patch)
    with nfcapd(tmp_path) as theirs, collecting(tmp_path, ovs, "--topology", ovs.topology_file()) as (daemon, port):
        export(ovs, protocol, [port, theirs], NUMBERED if protocol == "netflow" else "obs_domain_id={n}")
        before, ledger = ovs.sent("s2p103").bytes, talk(pairs)
        expect_all(daemon, ovs, ledger, before)
        assert sorted(it["switch"] for it in exporters(daemon)) == [f"{n:016x}" for n in ovs.switches]
        ours = {unit: shown(daemon, FIVE_TUPLE, unit) for unit in ("packets", "bytes")}
    if protocol == "ipfix":
        # nfdump 1.7.1 takes the bridge's running totals in these records for the flow's counts.
        assert nfdump(tmp_path, "packets").keys() == ours["packets"].keys()
        return
    # nfdump adds up what each bridge has reported.
    reports = lambda key: 1 if patch else len(WAYS[key[3] - 4000][1])
    for unit, counts in ours.items():
        assert nfdump(tmp_path, unit) == {key: it * reports(key) for key, it in counts.items()}


def test_two_protocols_of_the_same_bridges_and_a_restart_count_each_packet_once(ovs, tmp_path):
    _, pairs = network(ovs, patch=False)
    with collecting(tmp_path, ovs, "--topology", ovs.topology_file()) as (daemon, port):
        export(ovs, "netflow", [port], NUMBERED)
        export(ovs, "ipfix", [port])
        before, ledger = ovs.sent("s2p103").bytes, talk(pairs)
        expect_all(daemon, ovs, ledger, before)
        ovs.configure(*(f"clear bridge s{n} netflow ipfix" for n in ovs.switches))
        export(ovs, "netflow", [port], NUMBERED)
        expect_all(daemon, ovs, talk(pairs, ledger), before)


def test_bridges_that_cannot_be_told_apart_count_once_and_on_no_link_until_they_are_configured(ovs, tmp_path):
    _, pairs = network(ovs, patch=False)
    (configuration := tmp_path / "cemon.toml").write_text("")
    with collecting(tmp_path, ovs, "--config", configuration) as (daemon, port):
        export(ovs, "netflow", [port], "engine_type=9 engine_id=7{n}")
        expect(daemon, talk(pairs), FIVE_TUPLE, missed=0)
        # Only the middle bridge has both of its ports that lead to the others.
        assert [it["switch"] for it in exporters(daemon)] == [None, f"{2:016x}", None]
        assert "give its switch in [[exporters]]" in " ".join(daemon.get("status")["sources"]["notes"])
        assert not shown(daemon, "src", link=ovs.place("s1p102"))

        named = '[[exporters]]\naddress = "127.0.0.1"\nid = 7{0}\nswitch = "0x{0}"\n'
        configuration.write_text("".join(map(named.format, ovs.switches)))
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "reloaded" in daemon.log.read_text(), "reload")
        ledger = talk(pairs)
        expect(daemon, ledger.only(lambda it: way_of(it) == [1, 2, 3]), "src,dst", missed=0, link=ovs.place("s1p102"))


def test_the_database_ties_netflow_to_its_bridge_where_the_cache_is_not_read(ovs, tmp_path):
    _, pairs = network(ovs, patch=True)
    port = free_port()
    export(ovs, "netflow", [port], "engine_id=2{n} add_id_to_interface=true")
    flags = ["--ovs", "--poll", "links", "--collect", port]
    with cemon(tmp_path, *flags, env=ovs.env) as daemon:
        wait_for(lambda: len(daemon.items("links")) == 4, "links")
        settle()
        before, ledger = ovs.sent("s2p103").bytes, talk(pairs)
        expect_all(daemon, ovs, ledger, before)


def stream(pairs, rounds=12):
    """The first pair sends three times as many packets to port 443 as to port 53, and each other pair some to port 9."""
    ledger = Ledger()
    for _ in range(rounds):
        ledger.send(*pairs[0], 240, 1000, (4000, 443))
        ledger.send(*pairs[0], 80, 1000, (4006, 53))
        for n, pair in enumerate(pairs[1:], 1):
            ledger.send(*pair, 80, 500, (4000 + n, 9))
    settle()
    return ledger


def bytes_of(ledger):
    return sum(it.length * count for it, count in ledger.packets.items())


def expect_ports(daemon, ledger, **filters):
    """Each port's bytes are an estimate that is within five standard deviations, at one packet in ten."""
    items = daemon.items(f"traffic?from=-10m&group_by=dst_port{''.join(f'&{k}={v}' for k, v in filters.items())}")
    assert {it["key"]["dst_port"] for it in items} == {it.dst_port for it in ledger.packets}
    for item in items:
        own = ledger.only(lambda it, item=item: it.dst_port == item["key"]["dst_port"])
        assert item["sampled"] and item["bytes"] == pytest.approx(
            bytes_of(own), rel=5 / (own.packets.total() / 10) ** 0.5
        )
    return sum(it["bytes"] for it in items)


@LINKS
@pytest.mark.parametrize("protocol", ["sflow", "ipfix"])
def test_samples_are_scaled_to_the_counter_of_each_link(ovs, tmp_path, protocol, patch):
    _, pairs = network(ovs, patch)
    with collecting(tmp_path, ovs, "--topology", ovs.topology_file()) as (daemon, port):
        export(ovs, protocol, [port], "sampling=10" + (" cache_active_timeout=0" if protocol == "ipfix" else ""))
        if protocol == "sflow":
            await_ties(daemon, ovs)
        names = ["s1p102", "s2p103", "s3p102", "s3p2", "s1p2"]
        before, ledger = {name: ovs.sent(name) for name in names}, stream(pairs)
        time.sleep(2)
        for name in names:
            link, carried = ovs.place(name), ovs.sent(name).bytes - before[name].bytes
            own = ledger.only(lambda it, link=link: link in PLACES["link"](it))
            assert expect_ports(daemon, own, link=link) == carried == bytes_of(own)
            assert daemon.get(f"traffic?from=-10m&link={link}")["unattributed"] == 0
        by_link = {it["key"]["link"]: it for it in daemon.items("traffic?from=-10m&group_by=link&step=1s")}
        for name in names:
            item = by_link[ovs.place(name)]
            assert (item["packets"], item["bytes"]) == tuple(map(int.__sub__, ovs.sent(name), before[name]))
            assert not item["sampled"] and sum(point["bytes"] for point in item["series"]) == item["bytes"]
        expect_ports(daemon, ledger)
        assert {it["sampling"] for it in exporters(daemon)} == {10}
        table = run(CEMON, "traffic", "--http", daemon.http, "--link", "s1p102", "--group-by", "dst_port")
        assert "~" in table.splitlines()[1] and "A ~ marks an estimate" in table


def test_samples_of_a_short_time_are_not_scaled_to_a_long_one(ovs, tmp_path):
    _, pairs = network(ovs, patch=False)
    with collecting(tmp_path, ovs) as (daemon, port):
        unsampled = stream(pairs)
        export(ovs, "sflow", [port], "sampling=10")
        await_ties(daemon, ovs)
        ledger, link = stream(pairs, 6), ovs.place("s1p102")
        total = expect_ports(daemon, ledger.only(lambda it: way_of(it) == [1, 2, 3]), link=link)
        carried = sum(bytes_of(it.only(lambda it: way_of(it) == [1, 2, 3])) for it in (unsampled, ledger))
        assert daemon.get(f"traffic?from=-10m&link={link}")["unattributed"] == carried - total
        # No link is known here, and the three bridges sample the same packets.
        expect_ports(daemon, ledger)


def test_beside_the_cache_hosts_stay_exact_and_samples_divide_them_by_port(ovs, tmp_path):
    _, pairs = network(ovs, patch=True)
    port = free_port()
    export(ovs, "sflow", [port], "sampling=10")
    with watching(tmp_path, ovs, "--collect", port) as daemon:
        announce(host for pair in pairs for host in pair)
        settle()
        start = time.time()
        ledger, link = stream(pairs), ovs.place("s2p103")
        expect(daemon, ledger, "src_host,dst_host", missed=80, **{"from": start})
        hosts = daemon.items(f"traffic?from={start}&link={link}")
        assert not any(it["sampled"] for it in hosts)
        first = {"link": link, "src_host": pairs[0][0].name, "dst_host": pairs[0][1].name}
        assert expect_ports(daemon, ledger.only(lambda it: it.dst_port != 9), **first) == hosts[0]["bytes"]
        series = daemon.items(f"traffic?from={start}&group_by=dst_port&link={link}&step=1s")
        assert [sum(point["bytes"] for point in it["series"]) for it in series] == [
            pytest.approx(it["bytes"], abs=1000) for it in series
        ]


def test_beside_the_cache_netflow_doubles_nothing_and_has_the_first_packets(ovs, tmp_path):
    _, pairs = network(ovs, patch=True)
    port = free_port()
    export(ovs, "netflow", [port])
    with watching(tmp_path, ovs, "--collect", port) as daemon:
        before, ledger = ovs.sent("s2p103").bytes, talk(pairs)
        expect(daemon, ledger)
        expect(daemon, ledger, FIVE_TUPLE, missed=0)
        expect(daemon, ledger, "link,src_mac,dst_port", PLACES)
        expect_balance(daemon, ovs.place("s2p103"), ovs.sent("s2p103").bytes - before)
        assert daemon.get("status")["sources"]["notes"] == []


@pytest.mark.parametrize("way", [0, 1], ids=["sFlow", "NetFlow"])
def test_the_advice_turns_export_on_and_off_and_keeps_an_earlier_target(ovs, tmp_path, way):
    _, pairs = network(ovs, patch=True)
    table, port, other = ("sflow", "netflow")[way], free_port(), free_port()
    export(ovs, table, [other], "sampling=10" if table == "sflow" else "", switches=[2])
    settings = lambda: ovs.vsctl("--columns=targets", "list", table)
    shell = lambda command: run("sh", "-c", command, env=ovs.env)
    with watching(tmp_path, ovs, "--collect", port) as daemon:
        talk(pairs[:2])
        ports = lambda start: daemon.get(f"traffic?from={start}&group_by=dst_port")
        assert daemon.get("traffic")["advice"] is None
        advice, before = ports("-1m")["advice"], settings()
        assert advice["text"].startswith("The dst_port of 100% of these bytes is unknown, since the flow cache")
        printed = subprocess.run(
            [CEMON, "traffic", "--http", str(daemon.http), "--dst-port", "9"], capture_output=True, text=True
        )
        assert all(it[key] in printed.stderr for it in advice["commands"] for key in ("on", "off"))

        shell(advice["commands"][way]["on"])
        assert settings().count(str(port)) == 2 + way and str(other) in settings()
        settle()
        start = time.time()
        stream(pairs, 8)
        seen = lambda: {it["key"]["dst_port"] for it in ports(start)["items"]}
        eventually(lambda: [] if seen() >= {443, 9} else [str(ports(start))])
        assert ports(start)["advice"] is None
        shell(advice["commands"][way]["off"])
        assert settings() == before
        # NetFlow's last records come when its flows have been idle for a while.
        time.sleep(12 * way)
        start = time.time()
        talk(pairs[:2])
        wait_for(lambda: len((ports(start)["advice"] or {}).get("commands", [])) == 2, "return of the advice")


def test_without_any_source_the_advice_begins_with_the_collector(ovs, tmp_path):
    network(ovs, patch=True)
    with cemon(tmp_path) as daemon:
        attach(ovs, daemon)
        advice = daemon.get("traffic")["advice"]
        assert "Start CeMon with --collect 127.0.0.1:6343" in advice["text"]
        assert "engine_type=0 engine_id=3 -- set bridge s3" in advice["commands"][1]["on"]
