"""How close `best` comes to a search a hundred times as long, to its bound, and with cookies to the floor.

ONLY picks networks by a part of their names, and JOBS says how many to run at once.
"""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean
from typing import Any

from lab.bench.report import header, row
from lab.planning import ENTRY, OVERHEAD, Case
from lab.processes import data_file

SEEDS = range(5)
NETWORKS = [
    ("Erdős–Rényi 200", "", 0),
    ("Waxman 200", "--model waxman", 0),
    ("Erdős–Rényi 200, 16 host ports", "--host-ports 16", 0),
    ("Erdős–Rényi 200, in band", "", 1),
    ("Erdős–Rényi 200, three controllers", "", 3),
    ("Ring of 60, 4 host ports, in band", "--model ring --switches 60 --host-ports 4", 1),
    ("Fat tree of 80", "--model fat-tree --switches 80 --host-ports 4 --routing ecmp", 0),
    ("Fat tree of 180, in band", "--model fat-tree --switches 180 --host-ports 6 --routing ecmp", 1),
]
ZOO = ["Abilene", "Geant2012", "Uninett2010", "Cogentco", "Kdl"]


def measure(folder: Path, title: str, flags: str, controllers: int, flows: int) -> list[Any]:
    cases = [Case.generate(folder, f"{flags} --flows {flows} --seed {seed}", controllers) for seed in SEEDS]

    def saving(plans: list[Any], key: str = "bytes") -> str:
        # Nearest per-flow polling costs the floor times 296/96.
        return f"{mean(1 - plan[key] * ENTRY / (plan['floor'] * (OVERHEAD + ENTRY)) for plan in plans):.1%}"

    cells, excess = [title, flows, saving([case.plan("--scheme mcps") for case in cases])], []
    for filters in ("none", "match"):
        plans = [case.plan(f"--filters {filters}") for case in cases]
        cells.append(f"{saving(plans)} ({saving(plans, 'lower_bound')})")
        # Within 0.1% of its bound, a plan is known to be within that of any other.
        near = plans[0]["bytes"] <= plans[0]["lower_bound"] * 1.001
        longer = plans[0]["lower_bound"] if near else cases[0].plan(f"--filters {filters} --effort 100")["bytes"]
        excess.append(f"{plans[0]['bytes'] / longer - 1:.2%}")
    plans = [case.plan("--filters cookie") for case in cases]
    one_each = [OVERHEAD * sum(case.hops.values()) for case in cases]
    used = max((plan["bytes"] - plan["floor"]) / allowed for plan, allowed in zip(plans, one_each, strict=True))
    return [*cells, saving(plans), *excess, f"{used:.2f}"]


def main() -> None:
    networks = list(NETWORKS)
    if "CEMON_TEST_DATA" in os.environ:
        files = {name: data_file(f"topologies/zoo/gml/{name}.gml") for name in ZOO}
        networks += [(f"{name}, in band", f"--topology {file} --host-ports 2", 1) for name, file in files.items()]
    networks = [network for network in networks if os.environ.get("ONLY", "") in network[0]]
    header(
        "Network",
        "Flows",
        "`mcps`",
        "`none`",
        "`match`",
        "`cookie`",
        "`none` over long",
        "`match` over long",
        "`cookie` requests",
    )
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(int(os.environ.get("JOBS", "2"))) as pool:
        jobs = [pool.submit(measure, Path(name), *network, flows) for flows in (20_000, 1_000) for network in networks]
        for job in jobs:
            row(*job.result())
