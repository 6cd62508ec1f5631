"""The daemon's memory through ten minutes in which every entry of the flow cache is soon replaced by another."""

import random
import re
import tempfile
from pathlib import Path

from lab.bench.report import header, row
from lab.crowd import crowd, learning_bridge
from lab.frames import udp
from lab.ovs import open_vswitch
from lab.processes import each_second
from lab.traffic import watching

# An entry lasts ten seconds, so the cache has about 5,000. Few of the four million pairs come twice.
NEW_PAIRS = 480
PAIRS = 4_000_000


def main() -> None:
    (senders, receivers), chance = crowd(PAIRS).values(), random.Random(1)
    header("Minute", "Memory", "Entries", "Share of the packets that the cache can count")
    with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs:
        learning_bridge(ovs, receivers)

        def send() -> None:
            frames = [udp(chance.choice(senders), chance.choice(receivers), 4000) for _ in range(NEW_PAIRS)]
            ovs.receive("s1p1", frames * 2)

        with watching(Path(folder), ovs) as daemon:
            for minute in range(1, 11):
                each_second(60, send)
                status = Path(f"/proc/{daemon.process.pid}/status").read_text()
                megabytes = int(re.findall(r"VmRSS:\s+(\d+)", status)[0]) * 1024 / 1e6
                packets = daemon.get("traffic?group_by=&from=-15m")["items"][0]["packets"]
                entries = daemon.get("status")["sources"]["cache"]["entries"]
                row(minute, f"{megabytes:.1f} MB", entries, f"{packets / (NEW_PAIRS * 60 * minute):.1%}")
