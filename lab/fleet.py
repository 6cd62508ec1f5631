"""Members of a cluster that each have switches of their own."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from lab.daemon import Daemon, cemon
from lab.nats import Nats, view
from lab.ovs import Ovs
from lab.processes import wait_for
from lab.scripted import Rule, Switch, addresses
from lab.traffic import await_sources, settle

Pair = tuple[str, str]


@contextmanager
def member(folder: Path, servers: Nats, name: str, *flags: object, ovs: Ovs | None = None) -> Iterator[Daemon]:
    """With `ovs` it is `cemon run --ovs` on that machine."""
    (home := folder / name).mkdir(exist_ok=True)
    with cemon(
        home, *servers.flags(), "--instance", name, *flags, *["--ovs"] * bool(ovs), env=ovs.env if ovs else None
    ) as it:
        yield it


def await_fleet(daemons: Sequence[Daemon], switches: int, members: int | None = None) -> None:
    """Waits until each knows so many members, or else just these, and lists so many switches."""

    def is_whole(daemon: Daemon) -> bool:
        seen, connected = view(daemon), sum(it["connected"] for it in daemon.items("switches"))
        return seen["partial"] is None and len(seen["instances"]) == (members or len(daemons)) and connected == switches

    wait_for(lambda: all(map(is_whole, daemons)), "fleet", 60)


@contextmanager
def on_machines(folder: Path, servers: Nats, machines: Mapping[int, Ovs], *flags: object) -> Iterator[list[Daemon]]:
    """A member `hv<n>` on each machine, and last a member `head` that has no switch."""
    with ExitStack() as stack:
        daemons = [stack.enter_context(member(folder, servers, f"hv{n}", *flags, ovs=it)) for n, it in machines.items()]
        for daemon, ovs in zip(daemons, machines.values(), strict=True):
            await_sources(daemon, ovs)
        daemons.append(stack.enter_context(member(folder, servers, "head")))
        await_fleet(daemons, sum(len(ovs.vsctl("list-br").split()) for ovs in machines.values()))
        settle()
        yield daemons


class Senders:
    """A scripted switch with a rule for each pair of hosts, whose counters move only when they are told to."""

    def __init__(self, dpid: int, pairs: Sequence[Pair]) -> None:
        self.rules = {pair: Rule(9, extra=addresses(*pair)) for pair in pairs}
        self.switch = Switch(dpid, *self.rules.values())

    def attach(self, daemon: Daemon) -> "Senders":
        """Returns once the daemon has read all rules, so that what they count from then on is traffic."""
        self.switch.connect(daemon.port)
        own = f"switches?instance={view(daemon)['instance']}"
        wait_for(lambda: sum(it["rules"] for it in daemon.items(own)) >= len(self.rules), "rules", 60)
        time.sleep(0.2)
        return self

    def send(self, sizes: Mapping[Pair, int]) -> None:
        with self.switch.lock:
            for pair, size in sizes.items():
                self.rules[pair].size += size
                self.rules[pair].packets += -(-size // 1000)
