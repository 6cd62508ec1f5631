"""`cemon simulate`, with Wireshark's tools as the judges of its capture reader."""

import json
import os
import random
import subprocess

import pytest

from lab import trace
from lab.bench.anomalies import alarms
from lab.daemon import CEMON
from lab.frames import announcement, host, udp
from lab.processes import data_file, run
from lab.trace import simulate

QUICK = ["--tuner", "flowsense", "--interval", "10s"]


def capinfos(path):
    """It reads a file that is cut off up to there, and then fails."""
    done = subprocess.run(["capinfos", "-T", "-M", "-r", "-c", "-d", path], capture_output=True, text=True, check=False)
    return tuple(int(word) for word in done.stdout.split("\t")[1:])


def read(path):
    return tuple(simulate("--trace", path, *QUICK)["trace"][key] for key in ("packets", "bytes"))


def attempt(*flags, **options):
    return subprocess.run([CEMON, "simulate", *flags], capture_output=True, check=False, timeout=60, **options)


@pytest.fixture
def capture(tmp_path):
    frames = [udp(host(n % 7), host(9), n % 20, length=100 + n) for n in range(300)]
    packets = [trace.parse(n / 100, frame[:60], len(frame)) for n, frame in enumerate(frames)]
    arp = packets[-1]._replace(frame=announcement(host(1)), length=42)
    return trace.write(tmp_path / "made.pcap", [*packets, arp, arp._replace(frame=frames[0][:20], length=70)])


def public_traces():
    try:
        return sorted(path for path in data_file("traces").rglob("*") if path.is_file()) or [data_file("traces/none")]
    except LookupError as missing:
        return [pytest.param(None, marks=pytest.mark.skip(reason=str(missing)))]


@pytest.mark.parametrize("path", public_traces(), ids=lambda path: path and path.name)
def test_public_captures_give_the_totals_of_capinfos_and_tshark(path, tmp_path):
    big = path.suffix == ".xz"
    result = simulate("--trace", path, *QUICK, *(["--protocol", "1"] if big else []))
    if big:
        (tmp_path / "plain").write_bytes(subprocess.check_output(["xz", "-dc", path]))
    assert (result["trace"]["packets"], result["trace"]["bytes"]) == capinfos(tmp_path / "plain" if big else path)
    if not big:
        others = run("tshark", "-r", path, "-Y", "!ip && !ipv6").count("\n")
        assert sum(it["packets"] for reason, it in result["skipped"].items() if reason != "same_port") == others


def test_what_is_played_and_what_is_skipped_add_up(capture):
    result = simulate("--trace", capture, "--scheme", "best")
    assert result["skipped"] == {"not_ip": {"packets": 1, "bytes": 42}, "malformed": {"packets": 1, "bytes": 70}}
    [best] = result["runs"]
    assert sum(step["measured"] for step in best["intervals"]) == capinfos(capture)[1] - 112
    assert (best["error"], best["exact_totals"]) == (0, 1)


@pytest.mark.parametrize("kind", ["pcap", "pcapng", "nsecpcap", "modpcap"])
@pytest.mark.parametrize("packer", ["cat", "gzip", "xz", "zstd", "pzstd", "bzip2"])
def test_every_format_and_compression_reads_the_same(capture, kind, packer):
    run("editcap", "-F", kind, capture, capture.with_name("other"))
    data = capture.with_name("other").read_bytes()
    # In two pieces, as parallel compressors write it.
    packed = b"".join(subprocess.check_output([packer], input=piece) for piece in (data[:5000], data[5000:]))
    assert json.loads(attempt("--json", "--trace", "-", input=packed).stdout) == simulate("--trace", capture)


@pytest.mark.parametrize("kind", ["pcap", "pcapng"])
def test_a_capture_that_is_cut_off_is_read_up_to_there_with_a_warning(capture, kind):
    cut = capture.with_name("cut")
    run("editcap", "-F", kind, capture, cut)
    cut.write_bytes(cut.read_bytes()[:10_001])
    assert read(cut) == capinfos(cut) != capinfos(capture)
    assert b"cut off" in attempt("--trace", cut).stderr
    assert attempt("--trace", capture).stderr == b""


@pytest.mark.parametrize("packer", ["gzip", "xz", "zstd", "bzip2"])
def test_a_compressed_capture_that_is_cut_off_gets_the_warning_too(capture, packer):
    data = capture.read_bytes()
    packed = b"".join(subprocess.check_output([packer], input=piece) for piece in (data[:9000], data[9000:]))
    done = attempt("--json", "--trace", "-", input=packed[:-200])
    assert (done.returncode, b"cut off" in done.stderr) == (0, True), done.stderr
    assert 100 < json.loads(done.stdout)["trace"]["packets"] < 300


def test_a_damaged_capture_is_refused_or_read_and_never_a_crash(capture):
    run("editcap", "-F", "pcapng", capture, capture.with_name("ng"))
    chance, codes = random.Random(1), set()
    for whole in [capture.read_bytes(), capture.with_name("ng").read_bytes()] * 25:
        data = bytearray(whole[:1500])
        for _ in range(8):
            data[chance.randrange(len(data))] = chance.choice([0, 255, chance.randrange(256)])
        codes.add(attempt("--trace", "-", *QUICK, input=data).returncode)
    assert codes == {0, 2}
    assert b"no pcap or pcapng" in attempt("--trace", "-", input=b"a,b\n" * 20).stderr


def test_loss_and_lag_show_as_error():
    exact, lossy, late = (
        simulate("--duration", "8s", "--scheme", "best", *flags)["runs"][0]
        for flags in ([], ["--loss", "5%"], ["--lag", "500ms"])
    )
    assert (exact["error"], exact["exact_totals"]) == (0, 1)
    # Once there are enough flows, it is cheapest to read each at its source, before any loss.
    assert 0 < lossy["error"] < 0.05 and all(it["measured"] == it["truth"] for it in lossy["intervals"][3:])
    assert 0.05 < simulate("--duration", "8s", "--scheme", "mcps", "--loss", "5%")["runs"][0]["error"] < 0.3
    assert late["error"] > 0.05
    assert late["exact_totals"] < 0.95


def test_stamps_of_two_clocks_do_not_add_up_to_hours(tmp_path):
    packets = [trace.parse(n / 100 + n % 2 * 1e6, udp(host(1), host(2), 1), 100) for n in range(400)]
    result = simulate("--trace", trace.write(tmp_path / "two.pcap", packets), "--scheme", "best")
    assert (result["trace"]["shortened_gaps"], len(result["runs"][0]["intervals"])) == (1, 64)


def test_packets_without_a_path_are_skipped_and_no_error(tmp_path):
    (tmp_path / "apart.csv").write_text("a,b\ns1,s2\ns3,s4\n")
    result = simulate("--topology", tmp_path / "apart.csv", "--duration", "3s", "--scheme", "best")
    assert (result["skipped"]["no_path"]["packets"] > 100, result["runs"][0]["error"]) == (True, 0)


def test_ordinary_bursts_raise_at_most_one_anomaly_in_four_minutes():
    runs = [simulate("--scheme", "best", "--duration", "240s", "--seed", seed)["runs"][0] for seed in range(10, 16)]
    assert all(sum(interval["truth"] > 0 for interval in it["intervals"]) > 230 for it in runs)
    assert sum(len(it["anomalies"]) for it in runs) <= len(runs)


@pytest.mark.skipif("CEMON_TEST_DATA" not in os.environ, reason="CEMON_TEST_DATA is not set")
def test_the_first_minute_of_uni1_raises_at_most_one_anomaly():
    assert len(alarms(trace.uni1(), 60)) <= 1
