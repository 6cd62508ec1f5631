"""2,000 random pipelines on Open vSwitch, in which rules that are joined must count the same packets."""

import tempfile
from pathlib import Path

from lab.bench.report import header, row
from lab.ovs import open_vswitch
from lab.pipelines import false_joins

SEEDS = range(2000)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs:
        faults, sums = false_joins(ovs, Path(folder), SEEDS)
    header("Pipelines", "Rules", "Joins", "Joins that packets passed", "False joins")
    row(sums["pipelines"], sums["rules"], sums["joins"], sums["tried"], len(faults))
    print(*faults, sep="\n\n")
