"""What exact counters of all flows cost when idle flows are skipped, on the second minute of UNI1."""

from lab.bench.report import header, row
from lab.processes import data_file
from lab.trace import UNI1, simulate


def main() -> None:
    header("Traffic", "OpenFlow", "Lag", "Scheme", "Messages", "Bytes", "Over the floor", "Exact totals")
    for protocol in ("tcp", "udp"):
        for version, lag, schemes in (
            ("1.3", "0s", "best,mcps,poll-all"),
            ("1.3", "500ms", "best"),
            ("1.0", "0s", "best"),
        ):
            minute = ["--trace", data_file(UNI1), "--skip", 60, "--duration", 60, "--protocol", protocol]
            for run in simulate(*minute, "--openflow", version, "--lag", lag, "--scheme", schemes)["runs"]:
                figures = (run["messages"], run["bytes"], f"{run['over_floor']:.2f}", f"{run['exact_totals']:.2%}")
                row(protocol, version, lag, run["scheme"], *figures)
