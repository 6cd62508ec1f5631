"""Twenty minutes of faults on Open vSwitch, in each mode."""

import tempfile
from pathlib import Path

from lab.bench.report import header, row
from lab.chaos import run_chaos
from lab.ovs import open_vswitch

SECONDS = 20 * 60
MODES = ("observer", "controller")
EVENTS = ("changes", "resets", "ports deleted", "bridges deleted", "restarts", "connections dropped")
RESULTS = ("conversations", "sent", "counted", "shown", "shortfalls")


def main() -> None:
    header("Mode", *(name.capitalize() for name in EVENTS + RESULTS), "Wrong")
    for mode in MODES:
        with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs:
            wrong, chaos = run_chaos(ovs, Path(folder), mode, 1, SECONDS)
        row(mode, *(chaos.events[name] for name in EVENTS + RESULTS), "; ".join(wrong) or "nothing")
