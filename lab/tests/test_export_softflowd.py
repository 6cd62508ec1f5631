"""NetFlow 5 and 9 and IPFIX from softflowd, as it sends them and as a bad network delivers them."""

import random
import subprocess
import time
from collections import Counter

import pytest

from lab.daemon import CEMON, cemon
from lab.exporters import FIVE_TUPLE, collecting, nfcapd, nfdump, send, sender, softflowd
from lab.frames import udp
from lab.processes import free_port, wait_for
from lab.traffic import eventually, settle, shown

# So many flows take several datagrams.
FLOWS = [(f"10.0.0.{n % 5 + 1}", f"10.0.1.{n % 3 + 1}", "udp", 1000 + n, 9) for n in range(120)]


def frames(flows=FLOWS, length=200):
    """Each flow has some packets in the last ten seconds, and every fourth has answers."""
    for turn in range(10):
        for n, (src, dst, _, src_port, dst_port) in enumerate(flows):
            yield from [(10 - turn, udp(src, dst, src_port, dst_port, length + n))] * (turn <= n % 10)
            yield from [(10 - turn, udp(dst, src, dst_port, src_port, 70))] * (n % 4 == 0)


def sent(all_frames):
    sums = Counter()
    for _, frame in all_frames:
        src, dst = (".".join(map(str, frame[at : at + 4])) for at in (26, 30))
        sums[src, dst, "udp", int.from_bytes(frame[34:36]), int.from_bytes(frame[36:38])] += len(frame)
    return sums


def expect_exactly(daemon, due, **filters):
    found = lambda: shown(daemon, FIVE_TUPLE, **filters)
    eventually(lambda: [] if found() == due else [f"lacks {due - found()}", f"has beyond {found() - due}"])
    settle()
    assert found() == due


def status(daemon):
    return daemon.get("status")["sources"]["export"]


@pytest.mark.parametrize(
    "flags", ["-v 5", "-v 9", "-v 10", "-v 10 -b -A nano -T ether", "-v 5 -s 7", "-v 9 -s 7", "-v 10 -s 7 -A milli"]
)
def test_totals_agree_with_nfdump_and_have_the_ethernet_header(tmp_path, flags):
    datagrams, is_sampled = softflowd(tmp_path, frames(), *flags.split()), "-s" in flags
    with collecting(tmp_path) as (daemon, port), sender() as own:
        with nfcapd(tmp_path) as theirs:
            send(own, datagrams, port, theirs)
            settle()
        # nfdump reads softflowd's sampling rate only from NetFlow 5.
        rate = 7 if is_sampled and "-v 5" not in flags else 1
        packets, octets = (
            Counter({k: v * rate for k, v in nfdump(tmp_path, it).items()}) for it in ("packets", "bytes")
        )
        assert packets.total() == pytest.approx(len(list(frames())), abs=7 * is_sampled)
        expect_exactly(daemon, Counter({key: octets[key] + 14 * count for key, count in packets.items()}))
        assert shown(daemon, FIVE_TUPLE, "packets") == packets
        assert is_sampled or shown(daemon, FIVE_TUPLE) == sent(frames())
        answer = daemon.get("traffic?from=-1m")
        assert {it["sampled"] for it in answer["items"]} == {is_sampled} and not answer["partial"]
        assert status(daemon)["lost"] == sum(status(daemon)["refused"].values()) == 0


@pytest.mark.parametrize("version", [9, 10])
def test_late_templates_repeats_and_a_restart_with_other_templates_lose_and_double_nothing(tmp_path, version):
    first, *later = softflowd(tmp_path, frames(), "-v", version)
    with collecting(tmp_path) as (daemon, port), sender() as own:
        send(own, later, port)
        wait_for(lambda: "waits for its templates" in " ".join(daemon.get("status")["sources"]["notes"]), "note")
        assert not shown(daemon, FIVE_TUPLE)
        send(own, [first, *later, first], port)
        expect_exactly(daemon, sent(frames()))
        assert status(daemon)["refused"]["repeated"] == len(later) + 1 and status(daemon)["lost"] == 0

        # The same numbers now stand for templates with more fields.
        again = list(frames(FLOWS[:70], 900))
        send(own, softflowd(tmp_path, again, "-v", version, "-T", "ether"), port)
        expect_exactly(daemon, sent(frames()) + sent(again))
        assert daemon.get("status")["sources"]["notes"] == [] and not daemon.get("traffic")["partial"]


@pytest.mark.parametrize("version", [5, 9, 10])
def test_a_lost_datagram_is_counted_and_makes_the_answer_partial(tmp_path, version):
    datagrams = softflowd(tmp_path, frames(), "-v", version)
    with collecting(tmp_path) as (daemon, port), sender() as own:
        send(own, datagrams[:2] + datagrams[3:], port)
        settle()
        missing = len(sent(frames()) - shown(daemon, FIVE_TUPLE))
        assert missing > 20 and status(daemon)["lost"] == (1 if version == 9 else missing)
        assert daemon.get("traffic")["partial"]
        send(own, [datagrams[2]], port)
        expect_exactly(daemon, sent(frames()))
        assert status(daemon)["lost"] == 0


@pytest.mark.parametrize("flags", ["-v 5", "-v 9", "-v 10", "-v 10 -A micro"])
def test_a_long_flow_is_spread_over_its_time_also_after_a_restart(tmp_path, flags):
    flow, now = [(400 - n / 2, udp("10.0.0.1", "10.0.1.1", 5, 9, 1000)) for n in range(601)], time.time()
    datagrams = softflowd(tmp_path, flow, *flags.split())
    with collecting(tmp_path, None, "--data-dir", tmp_path / "data") as (daemon, port), sender() as own:
        send(own, datagrams, port)
        wait_for(lambda: shown(daemon, "src"), "record")
    with cemon(tmp_path, "--data-dir", tmp_path / "data") as daemon:
        between = lambda start, end: daemon.get(f"traffic?from={now - start}&to={now - end}")["bytes"]
        parts = [between(*it) for it in ((500, 403), (403, 330), (330, 290), (290, 97), (97, 0))]
        assert sum(parts) == 601_000 and parts[0] == parts[4] == 0 and parts[2] == pytest.approx(80_000, rel=0.02)
        [item] = daemon.items("traffic?from=-10m&step=10s")
        busy = [point["bytes"] for point in item["series"] if point["bytes"]]
        assert (
            sum(busy) == 601_000
            and len(busy) in (30, 31)
            and busy[1:-1] == [pytest.approx(20_000, rel=0.02)] * (len(busy) - 2)
        )


def test_a_packet_that_exporters_report_in_other_pieces_and_at_other_times_counts_once(tmp_path):
    some, others = list(frames(FLOWS[:80])), list(frames([("10.9.9.9", *it[1:]) for it in FLOWS[:30]]))
    halves = [[it for it in some if (it[0] > 5) == is_early] for is_early in (True, False)]
    start = time.time()
    report = lambda part, version: softflowd(
        tmp_path, [(ago + time.time() - start, it) for ago, it in part], "-v", version
    )
    with collecting(tmp_path) as (daemon, port), sender() as first, sender("127.0.0.2") as second:
        send(first, report(halves[0], 5), port)
        expect_exactly(daemon, sent(halves[0]))
        send(second, report(sorted(some + others, reverse=True), 10), port)
        send(first, report(halves[1], 5), port)
        expect_exactly(daemon, sent(some + others))


def test_samples_add_to_the_exact_records_of_other_pairs_and_not_of_the_same(tmp_path):
    exact, others = list(frames(FLOWS[:20])), list(frames([("10.9.9.9", *it[1:]) for it in FLOWS]))
    sampled = softflowd(tmp_path, sorted(exact + others, reverse=True), "-v", 9, "-s", 3)
    with collecting(tmp_path) as (daemon, port), sender() as first, sender("127.0.0.2") as second:
        send(first, sampled, port)
        settle()
        alone = Counter({key: it for key, it in shown(daemon, FIVE_TUPLE).items() if "10.9.9.9" in key})
        send(second, softflowd(tmp_path, exact, "-v", 9), port)
        expect_exactly(daemon, sent(exact) + alone)
        assert shown(daemon, "link") == {(None,): (sent(exact) + alone).total()}


def test_only_named_senders_are_heard_and_what_is_refused_is_counted(tmp_path):
    datagrams, port = softflowd(tmp_path, frames(), "-v", 9), free_port()
    (configuration := tmp_path / "cemon.toml").write_text(
        '[[exporters]]\naddress = "127.0.0.3"\nsampling = 10\nbytes = "frame"'
    )
    flags = ["--collect", f"0.0.0.0:{port}", "--collect-from", "127.0.0.4/31", "--config", configuration]
    with cemon(tmp_path, *flags) as daemon, sender() as stranger, sender("127.0.0.5") as named:
        with sender("127.0.0.9") as other:
            send(other, datagrams[:1], port)
        send(stranger, datagrams[1:], port)
        wait_for(lambda: status(daemon)["refused"]["unnamed_sender"] == len(datagrams), "refusals")
        assert "Flow export from 127.0.0.1, 127.0.0.9 is not heard" in daemon.get("status")["sources"]["notes"][0]
        assert not shown(daemon, FIVE_TUPLE) and not status(daemon)["exporters"]

        noise = random.Random(1)
        send(
            named,
            [b"", b"\0\5", *(start + noise.randbytes(200) for start in (b"\0\5\0\x1e", b"\0\0\0\5", b"GET "))],
            port,
        )
        send(named, datagrams, port)
        expect_exactly(daemon, sent(frames()))
        assert status(daemon)["refused"]["malformed"] == 5
        assert 'cemon_export_refused_total{reason="malformed"} 5' in daemon.text("/metrics")

        with sender("127.0.0.3") as configured:
            send(configured, softflowd(tmp_path, [(1, udp("10.5.0.1", "10.5.0.2", 1, 2, 114))], "-v", 10), port)
        wait_for(lambda: status(daemon)["exporters"][0]["sampling"] == 10, "configured sampling rate")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('address = "10.0.0.1:2055"', "address: expected an IP address or a prefix without a port"),
        ('address = "10.0.0.1"\nports = { 7 = 1 }', "ports needs a switch"),
        ('address = "10.0.0.1"\nswitch = "0x1"\nports = { eth0 = 1 }', '"eth0" is not the number of an interface'),
        ('address = "10.0.0.1"\nsampling = 0', "sampling: expected a whole number from 1"),
        ('address = "10.0.0.1"\nswitch = "0x1"\nports = { 1 = "LOCAL", 2 = "up" }', '"up" is not a port'),
        ('address = "10.0.0.1"\nbytes = "l2"', "bytes: "),
        ('address = "10.0.0.1"\n[[exporters]]\naddress = "10.0.0.1/32"', "those of an earlier one"),
    ],
)
def test_a_bad_exporter_in_the_configuration_is_named(tmp_path, text, message):
    (tmp_path / "cemon.toml").write_text(f"[[exporters]]\n{text}\n")
    done = subprocess.run([CEMON, "config", "check", tmp_path / "cemon.toml"], capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr
