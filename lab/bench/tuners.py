"""Cost against error for every tuner on UNI1, and what aggregates save. `auto` was tuned on the first minute only."""

from collections import Counter
from itertools import combinations
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from lab.bench.report import header, row, saving
from lab.processes import ROOT, data_file
from lab.trace import UNI1, Packet, simulate, uni1

RATES = ["100", "1k", "10k", "100k", "1M", "10M"]
OTHERS = [
    *(f"fixed:shortest={seconds}s" for seconds in (1, 2, 3, 5)),
    *(f"pt:rate={rate}" for rate in RATES),
    *(f"ewmat:rate={rate},alpha={alpha}" for alpha in (0.3, 0.7) for rate in RATES),
    "swt",
    "swt:capped=true",
    *(f"payless:low={10**power}" for power in (1, 2, 3, 4, 5, 8)),
    "flowsense",
]
# Of what fixed polling spends.
BUDGETS = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0]
Point = tuple[int, float]


def subnets(packets: list[Packet], protocol: int) -> dict[str, str]:
    """The /24 with the most flows in the first minute, and of the others that with the most bytes."""
    flows, carried = Counter[str](), Counter[str]()
    seen = set()
    for packet in (packet for packet in packets if packet.time < 60 and packet.protocol == protocol):
        for net in {address.rsplit(".", 1)[0] + ".0/24" for address in (packet.src, packet.dst)}:
            flows[net] += packet[1:5] not in seen
            carried[net] += packet.length
        seen.add(packet[1:5])
    first = flows.most_common(1)[0][0]
    del carried[first]
    return {"most flows": first, "most bytes": carried.most_common(1)[0][0]}


def edge(points: list[Point], messages: int) -> float:
    """The least error at a cost, along straight lines between any two points."""
    between = (
        a[1] + (b[1] - a[1]) * (messages - a[0]) / (b[0] - a[0])
        for a, b in combinations(sorted(points), 2)
        if a[0] < messages < b[0]
    )
    return min([*between, *(error for cost, error in points if cost <= messages)])


def runs(flags: list[object], scheme: str, tuners: list[str]) -> Any:
    return simulate(*flags, "--scheme", scheme, *(word for tuner in tuners for word in ("--tuner", tuner)))["runs"]


def plot(axes: Any, title: str, results: list[Any]) -> None:
    curves: dict[str, list[Point]] = {}
    for result in results:
        name, _, alpha = result["tuner"].partition("alpha=")
        label = name.split(":")[0] + (f", α = {alpha}" if alpha else "")
        curves.setdefault(label, []).append((result["messages"], result["error"] * 100))
    for (label, points), marker in zip(curves.items(), "osv^<DPX", strict=True):
        style = {"color": "black", "linewidth": 2} if label == "auto" else {"linewidth": 1}
        axes.plot(*zip(*sorted(points), strict=True), marker=marker, markersize=4, label=label, **style)
    axes.set(title=title, xlabel="Polling messages in 60 s", ylabel="RMSE over the mean load, %")
    axes.grid(alpha=0.3)


def main(start: int = 60) -> None:
    packets, figure, summary = uni1(), Figure(figsize=(10, 8), layout="constrained"), []
    worse: list[bool] = []
    grid = figure.subplots(2, 2, squeeze=False)
    header("Traffic", "Subnet", "Tuner", "Messages", "Error", "Others' edge there")
    for line, (protocol, number) in zip(grid, (("tcp", 6), ("udp", 17)), strict=True):
        for axes, (choice, net) in zip(line, subnets(packets, number).items(), strict=True):
            flags: list[object] = [
                "--trace",
                data_file(UNI1),
                "--duration",
                60,
                "--protocol",
                protocol,
                "--subnet",
                net,
            ]
            link = max(simulate(*flags, "--tuner", "flowsense")["links"], key=lambda link: link["bytes"])
            flags += ["--link", link["src"], link["dst"], "--skip", start]
            others = runs(flags, "per-flow", OTHERS)
            budgets = (f"auto:budget={round(share * others[0]['bytes'] / 60)}" for share in BUDGETS)
            auto = runs(flags, "per-flow", ["auto", *budgets])
            points = [(other["messages"], other["error"]) for other in others]
            for result in auto:
                errors = (result["error"], edge(points, result["messages"]))
                row(protocol, net, result["tuner"], result["messages"], *(f"{error:.1%}" for error in errors))
            worse += [result["error"] > edge(points, result["messages"]) for result in auto[1:]]
            plot(axes, f"{protocol.upper()}, the subnet with the {choice}", auto + others)
            summary.append((protocol, choice, net, others[0], runs(flags, "best", ["auto"])[0]))

    print(f"\nWith a budget, `auto` lies above the edge in {sum(worse)} of {len(worse)} cases.")
    header("Traffic", "Subnet", "Flows on the link", "Fixed per-flow polling", "Aggregates", "Fewer", "Error")
    for protocol, choice, net, fixed, best in summary:
        messages = (fixed["messages"], best["messages"])
        row(
            protocol,
            f"{net}, {choice}",
            round(messages[0] / 120),
            *messages,
            saving(*messages[::-1]),
            f"{best['error']:.2%}",
        )
    figure.legend(*grid[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "cemon"}):
        figure.savefig(ROOT / "docs" / "tuners.svg", metadata={"Date": None, "Creator": None})
