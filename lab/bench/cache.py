"""What reading the flow cache costs the switch and CeMon, beside `ovs-dpctl-top`; and what it saves beside OVN."""

import resource
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from lab.bench.report import header, row
from lab.crowd import crowd, crowded_bridge
from lab.daemon import Daemon
from lab.frames import announcement
from lab.ovn import open_virtual_network
from lab.ovs import Ovs, open_vswitch
from lab.processes import cpu_seconds, each_second, main_thread_seconds, run
from lab.tenants import security_group, switch
from lab.traffic import watching

ENTRIES = 5_000
SECONDS = 40


def share_of_core(ovs: Ovs, seconds: int) -> float:
    before = main_thread_seconds(ovs.pid)
    time.sleep(seconds)
    return (main_thread_seconds(ovs.pid) - before) / seconds


def dump_seconds(ovs: Ovs, idle: float) -> tuple[float, str]:
    """What one dump takes the switch, and its text. The dumps are a second apart, as a monitor's are."""
    before, dumps = main_thread_seconds(ovs.pid), list[str]()
    each_second(20, lambda: dumps.append(ovs.appctl("dpctl/dump-flows")))
    return (main_thread_seconds(ovs.pid) - before) / len(dumps) - idle, dumps[-1]


def peer_seconds(folder: Path, dump: str) -> float:
    """What `ovs-dpctl-top` takes for one dump, without its start."""

    def seconds(text: str) -> float:
        (folder / "dump").write_text(text)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        run("ovs-dpctl-top", "--script", "--flow-file", folder / "dump")
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    entries = dump.split("\n", 1)[1]
    return min(seconds(entries) for _ in range(3)) - min(seconds(entries.split("\n")[0] + "\n") for _ in range(3))


def cost_of_a_reading(daemon: Daemon, ovs: Ovs, frames: Sequence[tuple[str, list[bytes]]]) -> float:
    """All the daemon's processor time over the dumps that it has asked for, while these frames arrive every second."""

    def send() -> None:
        for port, burst in frames:
            ovs.receive(port, burst)

    def books() -> tuple[float, int]:
        return cpu_seconds(daemon.process.pid), daemon.get("status")["sources"]["cache"]["bytes"]

    each_second(6, send)
    before = books()
    each_second(SECONDS, send)
    seconds, received = (after - first for first, after in zip(before, books(), strict=True))
    return seconds / round(received / len(ovs.appctl("dpctl/dump-flows")))


def processor(ovs: Ovs, folder: Path) -> None:
    frames = crowded_bridge(ovs, ENTRIES)
    idle = share_of_core(ovs, 10)
    theirs, dump = dump_seconds(ovs, idle)
    header(
        "Entries", "The switch, a dump", "`ovs-dpctl-top`", "CeMon, a dump", "Over the switch", "Over `ovs-dpctl-top`"
    )
    peer = peer_seconds(folder, dump)

    def report(name: str, ours: float) -> None:
        times = (f"{seconds * 1e3:.1f} ms" for seconds in (theirs, peer, ours))
        row(name, *times, f"{ours / theirs:.2f}", f"{ours / peer:.3f}")

    with watching(folder, ovs, "--data-dir", folder / "data") as daemon:
        report("Idle", cost_of_a_reading(daemon, ovs, []))
        share = share_of_core(ovs, SECONDS) - idle
        cache = daemon.get("status")["sources"]["cache"]
        report("All busy", cost_of_a_reading(daemon, ovs, frames))
        for port, addresses in crowd(ENTRIES).items():
            ovs.receive(port, [announcement(address) for address in addresses])
        report("All busy, with addresses for the matrix", cost_of_a_reading(daemon, ovs, frames))
    print(
        f"\n{cache['entries']:,} entries are dumped every {cache['interval']:.1f} s: {share:.1%} of the switch's core."
    )


def beside_ovn(folder: Path, stateful: bool) -> None:
    with open_virtual_network() as ovn:
        vms, here = switch(ovn, "vm", 1, 200), ovn.hypervisors[1]
        if stateful:
            security_group(ovn, "vm")
        pairs = [(vms[n], vms[(n * 7 + 3) % 200]) for n in range(100)]

        def talk() -> None:
            for src, dst in pairs:
                src.emit([src.datagram(dst.address, 4000, 9, 500)] * 5)

        for poll, scheme in (("auto", "best"), ("all", "best"), ("all", "poll-all")):
            flags = ["--poll", poll, "--scheme", scheme, "--ovn-sb", ovn.southbound]
            with watching(folder / f"{poll}-{scheme}", here, *flags) as daemon:

                def books(daemon: Daemon = daemon) -> tuple[float, ...]:
                    cost, sources = daemon.get("cost"), daemon.get("status")["sources"]
                    others = sum(sources[name]["bytes"] for name in ("database", "southbound", "cache"))
                    of_rules = cost["wire"]["polling"] + cost["wire"]["tracking"]
                    return cost["wire"]["poll_all"], of_rules, cost["bytes"], others, main_thread_seconds(here.pid)

                each_second(10, talk)
                before = books()
                each_second(SECONDS, talk)
                spent = (after - first for first, after in zip(before, books(), strict=True))
                dumps, of_rules, openflow, others, seconds = spent
                rules = sum(it["rules"] for it in daemon.items("switches"))
                entries = daemon.get("status")["sources"]["cache"]["entries"]
            shares = [f"{it / dumps:.3f}" for it in (of_rules, openflow, openflow + others)]
            figures = (rules, entries, round(dumps / SECONDS), *shares, f"{seconds / SECONDS * 1e3:.1f} ms")
            row("Stateful" if stateful else "None", f"`{poll}`", f"`{scheme}`", *figures)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs:
        processor(ovs, Path(folder))
    on_ovn()


def on_ovn() -> None:
    titles = ["Bytes of dumping every table", "Polling and tracking", "OpenFlow", "All bytes", "The switch, a second"]
    header("ACLs", "`--poll`", "Scheme", "Rules", "Entries", *titles)
    for stateful in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            beside_ovn(Path(folder), stateful)
