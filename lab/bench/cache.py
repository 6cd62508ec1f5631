"""What reading the flow cache costs the switch and CeMon, beside `ovs-dpctl-top`; and what it saves beside OVN."""

import resource
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from lab.bench.report import header, row
from lab.crowd import crowd, crowded_bridge
from lab.daemon import Daemon
from lab.frames import announcement
from lab.ovn import open_virtual_network
from lab.ovs import Ovs, open_vswitch
from lab.processes import cpu_seconds, run
from lab.tenants import security_group, switch
from lab.traffic import watching

ENTRIES = 5_000
SECONDS = 40


def main_thread_seconds(pid: int) -> float:
    """The processor time of the thread that answers the control socket. The others revalidate, whoever asks."""
    return int(Path(f"/proc/{pid}/task/{pid}/schedstat").read_text().split()[0]) / 1e9


def each_second(seconds: int, work: Callable[[], object]) -> None:
    start = time.monotonic()
    for second in range(1, seconds + 1):
        work()
        time.sleep(max(0, start + second - time.monotonic()))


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

        for poll in ("auto", "all"):
            with watching(folder / poll, here, "--poll", poll, "--ovn-sb", ovn.southbound) as daemon:

                def books(daemon: Daemon = daemon) -> tuple[int, int, int]:
                    cost, sources = daemon.get("cost"), daemon.get("status")["sources"]
                    others = sum(sources[name]["bytes"] for name in ("database", "southbound", "cache"))
                    return cost["wire"]["poll_all"], cost["bytes"], others

                each_second(5, talk)
                before = books()
                each_second(SECONDS, talk)
                dumps, openflow, others = (after - first for first, after in zip(before, books(), strict=True))
                rules = sum(it["rules"] for it in daemon.items("switches"))
                entries = daemon.get("status")["sources"]["cache"]["entries"]
            shares = (f"{spent / dumps:.3f}" for spent in (openflow, openflow + others))
            row("Stateful" if stateful else "None", f"`{poll}`", rules, entries, dumps // SECONDS, *shares)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, open_vswitch() as ovs:
        processor(ovs, Path(folder))
    header("ACLs", "`--poll`", "Rules", "Entries", "Bytes of dumping every table", "OpenFlow", "All bytes")
    for stateful in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            beside_ovn(Path(folder), stateful)
