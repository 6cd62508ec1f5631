"""What `/api/v1/traffic` shows, held against what was sent."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlencode

from lab.daemon import Daemon, cemon
from lab.hosts import Conversation, Host, Ledger
from lab.ovs import Ovs
from lab.processes import wait_for

Key = tuple[object, ...]
PATIENCE = 10

# What each dimension is for a conversation that nothing rewrites.
DIMENSIONS: dict[str, Callable[[Conversation], object]] = {
    "src_host": lambda it: it.src.name,
    "dst_host": lambda it: it.dst.name,
    "src_mac": lambda it: it.src.mac,
    "dst_mac": lambda it: it.dst.mac,
    "src": lambda it: it.src.address,
    "dst": lambda it: it.dst.address,
    "src_port": lambda it: it.src_port,
    "dst_port": lambda it: it.dst_port,
    "protocol": lambda it: "udp",
    "ingress": lambda it: it.src.place,
    "outcome": lambda it: "forwarded",
}


class Due(NamedTuple):
    """The least and the most that a group may show."""

    least: int = 0
    most: int = 0


@contextmanager
def watching(folder: Path, ovs: Ovs, *flags: object) -> Iterator[Daemon]:
    """Runs `cemon run --ovs`, and yields once it has read the database, the cache and the ports."""
    folder.mkdir(exist_ok=True)
    with cemon(folder, "--ovs", *flags, env=ovs.env) as daemon:
        await_sources(daemon, ovs)
        yield daemon


def await_sources(daemon: Daemon, ovs: Ovs) -> None:
    bridges = len(ovs.vsctl("list-br").split())

    def are_read() -> bool:
        status = daemon.get("status")
        own = f"?instance={status['cluster']['instance']}" if status["cluster"] else ""
        sources, switches = status["sources"], daemon.items(f"switches{own}")
        attached = sum(switch["connected"] for switch in switches) == bridges
        return bool(sources["database"]["connected"] and sources["cache"]["read"] and attached)

    wait_for(are_read, "reading of the database and the cache", 60)
    settle()


def await_dumps(daemon: Daemon, count: int) -> None:
    """Waits until so many dumps of the cache have begun and ended, however far a busy machine has stretched them."""

    def dumped() -> int:
        return int(daemon.get("status")["sources"]["cache"]["bytes"])

    def await_next(before: int) -> None:
        wait_for(lambda: dumped() > before, "dump of the cache", 60)

    # The first may be under way already.
    for _ in range(count + 1):
        await_next(dumped())


def settle() -> None:
    """Lets two rounds of reading pass, so that what is counted late or twice has had its chance."""
    time.sleep(2.2)


def talk(pairs: Sequence[tuple[Host, Host]], ledger: Ledger | None = None) -> Ledger:
    """Has each pair send 60 packets, of a length and from a port of its own, over more than one dump."""
    ledger = ledger or Ledger()
    for _ in range(2):
        for n, (src, dst) in enumerate(pairs):
            ledger.send(src, dst, 30, 200 + 130 * (n % 9), (4000 + n, 9))
        time.sleep(0.6)
    settle()
    return ledger


def _route(group_by: str, filters: Mapping[str, object]) -> str:
    return "traffic?" + urlencode({"group_by": group_by, "from": "-10m", **filters})


def shown(daemon: Daemon, group_by: str, unit: str = "bytes", **filters: object) -> Counter[Key]:
    """The bytes or packets of each group. A key has the values of the dimensions, in their order."""
    groups: Counter[Key] = Counter()
    for item in daemon.items(_route(group_by, filters)):
        groups[tuple(item["key"][name] for name in group_by.split(","))] += item[unit]
    return +groups


def eventually(faults: Callable[[], Sequence[str]]) -> None:
    """Fails with these faults unless they go away."""
    with suppress(TimeoutError):
        wait_for(lambda: not faults(), "agreement", PATIENCE)
        return
    raise AssertionError("\n".join(faults()))


def differences(due: Mapping[Key, Due], groups: Counter[Key], noise: int = 0) -> list[str]:
    """Groups that are not due may have `noise` between them.

    What a group is short of may show with nulls in its key: a packet can be counted by the first entry of a chain, and
    be the one that makes the last.
    """
    faults = [
        f"{key}: {groups[key]} shown, {least} to {most} due"
        for key, (least, most) in due.items()
        if not least <= groups[key] <= most
    ]
    strays = {key: amount for key, amount in groups.items() if key not in due}
    vague = {key: [full for full in due if _blurs(key, full)] for key in strays}
    short = sum(max(due[full].most - groups[full], 0) for full in set().union(*vague.values()))
    excused = min(short, sum(amount for key, amount in strays.items() if vague[key]))
    if sum(strays.values()) - excused > noise:
        faults += [f"{key}: {amount} shown, none due" for key, amount in strays.items()]
    return faults


def _blurs(vague: Key, full: Key) -> bool:
    return all(value in (None, known) for value, known in zip(vague, full, strict=True))


def expect(
    daemon: Daemon,
    ledger: Ledger,
    group_by: str = "src_mac,dst_mac",
    values: Mapping[str, Callable[[Conversation], Any]] | None = None,
    missed: int = 1,
    noise: int = 0,
    **filters: object,
) -> None:
    """Checks that the groups have the ledger's bytes and packets, less at most `missed` packets of each conversation.

    `values` overrules `DIMENSIONS`, and gives a list where a packet belongs to several groups. `noise` is how many
    small frames the switches may have sent of their own accord.
    """
    dimensions = [(DIMENSIONS | dict(values or {}))[name] for name in group_by.split(",")]
    due: dict[str, dict[Key, Due]] = {"bytes": {}, "packets": {}}
    for conversation, count in ledger.packets.items():
        for key in _keys(dimension(conversation) for dimension in dimensions):
            for unit, size in (("bytes", conversation.length), ("packets", 1)):
                least, most = due[unit].get(key, Due())
                due[unit][key] = Due(least + max(count - missed, 0) * size, most + count * size)

    def faults() -> list[str]:
        return [
            f"{unit} by {group_by} {filters or ''} {fault}"
            for unit, size in (("bytes", 128), ("packets", 1))
            for fault in differences(due[unit], shown(daemon, group_by, unit, **filters), noise * size)
        ]

    eventually(faults)


def _keys(values: Iterable[object]) -> Iterable[Key]:
    return product(*(value if isinstance(value, list) else [value] for value in values))


def expect_balance(daemon: Daemon, link: str, carried: int) -> None:
    """Checks that a link's items and what is unattributed add up to the bytes that it has carried."""

    def faults() -> list[str]:
        items = shown(daemon, "src_mac,dst_mac", link=link).total()
        rest = daemon.get(_route("src_mac,dst_mac", {"link": link}))["unattributed"]
        balances = rest is not None and rest >= 0 and items + rest == carried
        return [] if balances else [f"{link} has carried {carried}, but has {items} in items and {rest} unattributed"]

    eventually(faults)
