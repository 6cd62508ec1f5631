"""How a 20 Mbit/s iperf3 flow reads, second by second, before and after a link on its path goes down."""

import json
import sys
import tempfile

from lab.bench.report import header, row
from lab.processes import run


def main() -> None:
    header("OpenFlow", "Failure", "Links, Mbit/s", "Flow, Mbit/s")
    for version in ("10", "13"):
        with tempfile.TemporaryDirectory() as folder:
            result = json.loads(run("unshare", "--net", sys.executable, "-m", "lab.ring", version, folder))
        for phase in ("before", "after"):
            both = ([rate for links in result[phase]["links"] for rate in links], result[phase]["flow"])
            row(f"1.{version[1]}", phase, *(f"{min(rates) / 1e6:.2f} to {max(rates) / 1e6:.2f}" for rates in both))
