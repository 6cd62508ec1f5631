"""The most that the default scheme costs over poll-all, on simulated networks of many kinds."""

import json
import statistics

from lab.bench.report import header, row
from lab.processes import BUILD, run

LIMIT = 1.02


def main() -> None:
    cases = [json.loads(line) for line in run(BUILD / "examples/shapes").splitlines()]
    header("Network", "Cases", "Observer: median", "Most", "Controller: median", "Most", "Most over dumps alone")
    for shape in dict.fromkeys(case["shape"] for case in cases):
        own = [case for case in cases if case["shape"] == shape]
        observed = [case["spent"] / case["dumps"] for case in own if not case["scheme"]]
        routed = [case["spent"] / case["scheme"] for case in own if case["scheme"]]
        alone = max(case["spent"] / case["dumps"] for case in own if case["scheme"])
        ratios = [*(of(it) for it in (observed, routed) for of in (statistics.median, max)), alone]
        row(shape, len(own), *(f"{ratio:.3f}" for ratio in ratios))
    above = [case for case in cases if case["spent"] > LIMIT * (case["scheme"] or case["dumps"])]
    print(f"\n{len(above)} of {len(cases):,} cases are above {LIMIT}.", *above, sep="\n")
