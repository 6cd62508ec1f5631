"""Planning problems from `cemon generate`, and two peers that solve them: a plain greedy, and HiGHS."""

import csv
import heapq
import json
import re
import subprocess
import tempfile
from collections import defaultdict, deque
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import highspy

from lab.daemon import CEMON
from lab.processes import run

OVERHEAD, ENTRY = 200, 96
Hop = tuple[str, str, str]


@dataclass
class Case:
    folder: Path
    controllers: list[str]

    @classmethod
    def generate(cls, parent: Path, flags: str, controllers: int = 0) -> "Case":
        """Controllers are attached to switches that are evenly spaced in the order of their names."""
        folder = Path(tempfile.mkdtemp(dir=parent))
        run(CEMON, "generate", "--out", folder, *flags.split())
        case = cls(folder, [])
        names = sorted({switch for switch, _ in case.ports})
        case.controllers = [names[(2 * n + 1) * len(names) // (2 * controllers)] for n in range(controllers)]
        return case

    def plan(self, flags: str = "") -> Any:
        """The plan, with the seconds that planning took and the program's peak memory in bytes."""
        files = ["--topology", self.folder / "links.csv", "--flows", self.folder / "flows.csv"]
        attached = [word for switch in self.controllers for word in ("--controller", switch)]
        command = [str(word) for word in (CEMON, "plan", "--json", "--log", "debug", *files, *attached, *flags.split())]
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile("w+") as log:
            subprocess.run(["/usr/bin/time", "-f", "peak %M", *command], stdout=output, stderr=log, check=True)
            output.seek(0)
            log.seek(0)
            figures = dict(re.findall(r"(planned in|peak) ([\d.]+)", log.read()))
            return json.load(output) | {"seconds": float(figures["planned in"]), "memory": int(figures["peak"]) * 1024}

    @cached_property
    def ports(self) -> dict[tuple[str, str], str]:
        """For a switch and its neighbour, the port that leads there; empty if there are several."""
        ports: dict[tuple[str, str], str] = {}
        for row in csv.DictReader((self.folder / "links.csv").read_text().splitlines()):
            for pair, port in (((row["a"], row["b"]), row["a_port"]), ((row["b"], row["a"]), row["b_port"])):
                ports[pair] = "" if pair in ports else port
        return ports

    @cached_property
    def flows(self) -> list[list[Hop]]:
        """Each flow's switches, with its input and output port at each."""
        flows = []
        for row in csv.DictReader((self.folder / "flows.csv").read_text().splitlines()):
            path = row["path"].split()
            inputs = [row["in_port"], *(self.ports[b, a] for a, b in zip(path, path[1:], strict=False))]
            outputs = [*(self.ports[a, b] for a, b in zip(path, path[1:], strict=False)), row["out_port"]]
            flows.append(list(zip(path, inputs, outputs, strict=True)))
        return flows

    @cached_property
    def hops(self) -> dict[str, int]:
        """From each switch to its nearest controller."""
        neighbours = defaultdict(list)
        for a, b in self.ports:
            neighbours[a].append(b)
        hops = dict.fromkeys(self.controllers or neighbours, 1)
        queue = deque(hops)
        while queue:
            switch = queue.popleft()
            for other in (other for other in neighbours[switch] if other not in hops):
                hops[other] = hops[switch] + 1
                queue.append(other)
        return hops

    def requests(self, filters: str) -> list[tuple[int, list[int]]]:
        """The cost and the flows of every request, those for one flow included."""
        groups = defaultdict(list)
        for flow, path in enumerate(self.flows):
            for switch, in_port, out_port in path:
                groups[switch, "", ""].append(flow)
                if filters == "match":
                    for key in {(in_port, ""), ("", out_port), (in_port, out_port)} - {("", "")}:
                        groups[switch, *key].append(flow)
        shared = [((OVERHEAD + ENTRY * len(flows)) * self.hops[key[0]], flows) for key, flows in groups.items()]
        nearest = (min(self.hops[switch] for switch, _, _ in path) for path in self.flows)
        return shared + [((OVERHEAD + ENTRY) * hops, [flow]) for flow, hops in enumerate(nearest)]

    def greedy(self) -> int:
        """The paper's greedy, with a heap whose entries are brought up to date when they surface."""
        requests = self.requests("none")
        heap = [(cost / len(flows), index) for index, (cost, flows) in enumerate(requests)]
        heapq.heapify(heap)
        uncovered, total = set(range(len(self.flows))), 0
        while uncovered:
            ratio, index = heapq.heappop(heap)
            cost, flows = requests[index]
            new = [flow for flow in flows if flow in uncovered]
            if new and cost / len(new) > ratio:
                heapq.heappush(heap, (cost / len(new), index))
            elif new:
                uncovered.difference_update(new)
                total += cost
        return total

    def highs(self, filters: str, seconds: float) -> tuple[int | None, bool]:
        """The cost of the best plan that HiGHS finds in the time, and whether it has proved it optimal."""
        solver, requests = highspy.Highs(), self.requests(filters)
        for option, value in (("output_flag", False), ("time_limit", float(seconds)), ("mip_rel_gap", 0.0)):
            solver.setOptionValue(option, value)
        rows, columns = len(self.flows), len(requests)
        solver.addRows(rows, [1.0] * rows, [highspy.kHighsInf] * rows, 0, [], [], [])
        starts, entries = list[int](), list[int]()
        for _, flows in requests:
            starts.append(len(entries))
            entries += flows
        costs = [float(cost) for cost, _ in requests]
        solver.addCols(
            columns, costs, [0.0] * columns, [1.0] * columns, len(entries), starts, entries, [1.0] * len(entries)
        )
        solver.changeColsIntegrality(columns, list(range(columns)), [highspy.HighsVarType.kInteger] * columns)
        solver.run()
        cost = solver.getInfo().objective_function_value
        return (round(cost) if cost < 1e18 else None), solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
