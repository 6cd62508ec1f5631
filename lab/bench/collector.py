"""What the collector takes for 200,000 flow records a second, beside `nfcapd` on the same datagrams."""

import random
import re
import struct
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from lab.bench.report import header, row
from lab.exporters import collecting, sender
from lab.processes import background, cpu_seconds, free_port, run, wait_for

RATE = 200_000
SECONDS = 30
EACH = 25
PACKETS, BYTES = 3, 1500
# The elements of a record of NetFlow 9 or IPFIX, with their lengths.
TEMPLATE = [
    (8, 4),
    (12, 4),
    (10, 4),
    (14, 4),
    (2, 8),
    (1, 8),
    (22, 4),
    (21, 4),
    (7, 2),
    (11, 2),
    (4, 1),
    (6, 1),
    (5, 1),
    (61, 1),
]
UPTIME = 1_000_000


def flows(count: int) -> Iterator[tuple[int, int, int, int]]:
    """Addresses and ports of so many flows between 10,000 hosts, over and over."""
    while True:
        chance = random.Random(1)
        for _ in range(count):
            src, dst = (0x0A000000 + chance.randrange(10_000) for _ in range(2))
            yield src, dst, chance.randrange(1024, 65536), chance.choice((53, 80, 443, 5432))


def datagrams(version: int, count: int) -> list[bytes]:
    """All that is sent in one run. Each flow has lasted for a second, and has just ended."""
    source, times, made = flows(count), (UPTIME - 1000, UPTIME), []
    template = struct.pack("!HH", 256, len(TEMPLATE)) + b"".join(struct.pack("!HH", *it) for it in TEMPLATE)
    for number in range(RATE * SECONDS // EACH):
        some = [next(source) for _ in range(EACH)]
        if version == 5:
            records = (
                struct.pack("!3I2H4I2H2xB9x", a, b, 1, 1, 2, PACKETS, BYTES, *times, c, d, 6) for a, b, c, d in some
            )
            made.append(struct.pack("!2H4I4x", 5, EACH, UPTIME, int(time.time()), 0, number * EACH) + b"".join(records))
            continue
        body = b"".join(struct.pack("!4I2Q2I2HB3x", a, b, 1, 2, PACKETS, BYTES, *times, c, d, 6) for a, b, c, d in some)
        sets = struct.pack("!HH", 256, 4 + len(body)) + body
        if number % 10_000 == 0:
            sets = struct.pack("!HH", 0 if version == 9 else 2, 4 + len(template)) + template + sets
        if version == 9:
            made.append(struct.pack("!2H4I", 9, EACH, UPTIME, int(time.time()), number, 0) + sets)
        else:
            made.append(struct.pack("!2H3I", 10, 16 + len(sets), int(time.time()), number * EACH, 0) + sets)
    return made


def offer(all_datagrams: list[bytes], port: int, pid: int) -> float:
    """Sends them evenly, and returns the share of a core that the collector has used for them."""
    before, start = cpu_seconds(pid), time.monotonic()
    with sender() as own:
        own.connect(("127.0.0.1", port))
        for number, datagram in enumerate(all_datagrams):
            own.send(datagram)
            if number % 8 == 0:
                time.sleep(max(0, start + number * EACH / RATE - time.monotonic()))
    if time.monotonic() - start > 1.02 * SECONDS:
        raise RuntimeError("the sender has not kept up its rate")
    time.sleep(4)
    return (cpu_seconds(pid) - before) / SECONDS


def peak_megabytes(pid: int) -> int:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) // 1000


def of_cemon(folder: Path, all_datagrams: list[bytes]) -> tuple[int, float, int]:
    """The records that it has kept, its share of a core, and its memory."""
    with collecting(folder / "cemon", None, "--data-dir", folder / "history") as (daemon, port):
        share = offer(all_datagrams, port, daemon.process.pid)
        memory = peak_megabytes(daemon.process.pid)
        return daemon.items("traffic?from=-10m&group_by=")[0]["packets"] // PACKETS, share, memory


def of_nfcapd(folder: Path, all_datagrams: list[bytes]) -> tuple[int, float, int]:
    port, log = free_port(), folder / "nfcapd.log"
    (folder / "flows").mkdir()
    with background(["nfcapd", "-b", "127.0.0.1", "-p", port, "-B", 16 << 20, "-y", "-w", folder / "flows"], log) as it:
        wait_for(lambda: "Startup" in log.read_text(), "start of nfcapd")
        share, memory = offer(all_datagrams, port, it.pid), peak_megabytes(it.pid)
    return int(re.findall(r"^Flows: (\d+)", run("nfdump", "-I", "-R", folder / "flows"), re.M)[0]), share, memory


def main() -> None:
    header("Protocol", "Different flows", "Lost", "Core", "MB", "nfcapd: lost", "Core", "MB", "Ratio of processor time")
    for name, version, count in (
        ("NetFlow 5", 5, 20_000),
        ("NetFlow 5", 5, RATE * SECONDS),
        ("NetFlow 9", 9, RATE * SECONDS),
        ("IPFIX", 10, RATE * SECONDS),
    ):
        all_datagrams = datagrams(version, count)
        with tempfile.TemporaryDirectory() as folder:
            ours, theirs = (it(Path(folder), all_datagrams) for it in (of_cemon, of_nfcapd))
        figures = [
            cell for kept, share, memory in (ours, theirs) for cell in (RATE * SECONDS - kept, f"{share:.0%}", memory)
        ]
        row(name, count, *figures, f"{ours[1] / theirs[1]:.1f}")
