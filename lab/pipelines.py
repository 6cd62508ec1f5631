"""Seeded random pipelines on real Open vSwitch. Rules that CeMon joins must have counted the same packets."""

import random
import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, product
from pathlib import Path
from typing import TypeVar

from lab.daemon import Daemon, cemon
from lab.frames import tagged, udp
from lab.ovs import Ovs, link_port
from lab.processes import run, wait_for
from lab.traffic import eventually

T = TypeVar("T")
VERSIONS = ("10", "13", "14", "15") * 3
SWITCHES, TABLES, HOST_PORTS = 3, 3, 2
SOURCES = [f"10.0.0.{n}" for n in range(1, 4)]
DESTINATIONS = ["10.0.1.1", "10.0.1.2"]
PORTS = [7, 8]
# Each of these sets a field, under one of its names, and a later rule may match on it under another.
REGISTERS = [
    ("set_field:1->reg0", "reg0=1"),
    ("load:1->NXM_NX_REG0[0..3]", "xreg0=0x100000000/0xf00000000"),
    ("set_field:0x100000002->xreg0", "reg1=2"),
    ("set_field:2->reg1", "xxreg0=0x20000000000000000/0xffffffff0000000000000000"),
    ("set_field:3->metadata", "metadata=3"),
    ("set_field:4->pkt_mark", "pkt_mark=4"),
    ("set_field:5->tun_id", "tun_id=5"),
    ("move:NXM_OF_UDP_DST[]->NXM_NX_REG0[0..15]", "reg0=7"),
]
OTHER_MATCHES = ["reg0=0", "reg1=0", "metadata=0", "nw_ttl=64", "nw_ttl=63", "ip_frag=no", "vlan_tci=0x1000/0x1000"]
OTHER_ACTIONS = ["dec_ttl", "mod_vlan_vid:5", "mod_vlan_pcp:3", "mod_nw_tos:32", "note:00.01", "set_queue:1"]


@dataclass
class Pipeline:
    """Rules for a line of switches. A packet cannot turn round on a line, so none loops."""

    seed: int
    switches: list[int]
    version: str
    rules: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))

    def __post_init__(self) -> None:
        self.chance, self.cookies = random.Random(self.seed), count(self.seed * 1000 + 1)
        # The proofs assume that a source enters the network at one port.
        self.entrances = {src: (self.pick(self.switches), self.chance.randint(1, HOST_PORTS)) for src in SOURCES}
        self.continues = [(it, table) for it in self.switches for table in range(TABLES) if self.maybe(0.2)]
        self.is_extended = self.maybe(0.2 if self.version == "10" else 0.7)
        for _ in range(self.chance.randint(1, 3)):
            self.add_path()
        for _ in range(self.chance.randint(0, 4)):
            self.add_stray_rule()

    def pick(self, choices: Sequence[T]) -> T:
        return self.chance.choice(choices)

    def maybe(self, odds: float) -> bool:
        return self.chance.random() < odds

    def add(self, switch: int, table: int, fields: Sequence[str], actions: Sequence[str]) -> None:
        head = f"cookie={next(self.cookies)},table={table},priority={self.pick([10, 10, 20, 30])}"
        self.rules[switch].append(",".join([head, *fields, f"actions={','.join(actions)}"]))

    def ports(self, switch: int) -> list[int]:
        return [*range(1, HOST_PORTS + 1), *(link_port(it) for it in self.switches if abs(it - switch) == 1)]

    def rewrite(self, headers: dict[str, object]) -> list[str]:
        """Some actions, of which `headers` gets what they are known to do."""
        actions = [self.pick(OTHER_ACTIONS)] * self.maybe(0.25)
        for name, values in (("nw_src", SOURCES), ("nw_dst", DESTINATIONS), ("tp_dst", PORTS)):
            if self.maybe(0.07):
                headers[name] = self.pick(values)
                actions.append(f"mod_{name}:{headers[name]}")
        return actions

    def send(self, port: int) -> str:
        later = [] if self.version == "10" else [f"write_actions(output:{port})"]
        usual = [f"output:{port}"] * 12 + [f"enqueue:{port}:1"] * 2
        return str(self.pick([*usual, *later, f"clone(output:{port})", f"output:{port},output:1", "flood"]))

    def go_to(self, table: int) -> str:
        return f"resubmit(,{table})" if self.version == "10" or self.maybe(0.2) else f"goto_table:{table}"

    def add_path(self) -> None:
        """Adds rules that lead some packets from their source's port to a host, and match a little more or less."""
        src, last = self.pick(SOURCES), self.pick(self.switches)
        headers: dict[str, object] = {"nw_src": src, "nw_dst": self.pick(DESTINATIONS), "tp_dst": self.pick(PORTS)}
        switch, in_port = self.entrances[src]
        while True:
            onward = switch + (last > switch) - (last < switch)
            tables, marks = [0, *(table for table in range(1, TABLES) if self.maybe(0.3))], list[str]()
            for table, following in zip(tables, [*tables[1:], None], strict=True):
                fields = [
                    f"{name}={value}" for name, value in {"in_port": in_port, **headers}.items() if self.maybe(0.9)
                ]
                fields += marks or [self.pick(OTHER_MATCHES)] * (self.is_extended and self.maybe(0.1))
                actions, marks = self.rewrite(headers), []
                if following is None:
                    actions.append(self.send(link_port(onward) if onward != switch else self.pick([1, 2])))
                else:
                    if self.is_extended and self.maybe(0.6):
                        actions.append(self.pick(REGISTERS)[0])
                        marks = [mark for action, mark in REGISTERS if action == actions[-1] or self.maybe(0.05)][:1]
                    actions.append(self.go_to(following))
                self.add(switch, table, ["udp", *fields], actions)
            if onward == switch:
                return
            switch, in_port = onward, link_port(switch)

    def add_stray_rule(self) -> None:
        switch, table = self.pick(self.switches), self.chance.randrange(TABLES)
        values: dict[str, Sequence[object]] = {
            "in_port": self.ports(switch),
            "nw_src": SOURCES,
            "nw_dst": DESTINATIONS,
            "tp_dst": PORTS,
        }
        fields = [f"{name}={self.pick(choices)}" for name, choices in values.items() if self.maybe(0.6)]
        fields += [self.pick([*OTHER_MATCHES, *(mark for _, mark in REGISTERS)])] * (
            self.is_extended and self.maybe(0.3)
        )
        actions = self.rewrite({}) + [self.pick(REGISTERS)[0]] * (self.is_extended and self.maybe(0.3))
        goes_on = table + 1 < TABLES and self.maybe(0.4)
        actions.append(
            self.go_to(self.chance.randrange(table + 1, TABLES))
            if goes_on
            else self.send(self.pick(self.ports(switch)))
        )
        self.add(switch, table, ["udp", *fields], actions if self.maybe(0.9) else ["drop"])

    def install(self, ovs: Ovs) -> None:
        for switch in self.switches:
            self.ofctl(ovs, "add-flows", f"s{switch}", "-", stdin="\n".join(self.rules[switch]))

    def set_misses(self, ovs: Ovs, behaviour: str) -> None:
        for switch, table in self.continues:
            run("ovs-ofctl", "-O", "OpenFlow12", "mod-table", f"s{switch}", table, behaviour, env=ovs.env)

    def ofctl(self, ovs: Ovs, *words: object, stdin: str | None = None) -> str:
        return run("ovs-ofctl", "-O", f"OpenFlow{self.version}", *words, env=ovs.env, stdin=stdin)

    def play(self, ovs: Ovs) -> None:
        for src, entrance in self.entrances.items():
            frames = [udp(src, dst, 1000, port) for dst, port in product(DESTINATIONS, PORTS)]
            ovs.inject(*entrance, frames + [tagged(5, frame) for frame in frames])

    def counters(self, ovs: Ovs) -> dict[int, int]:
        """The packets of each rule, by its cookie."""
        dumps = "".join(self.ofctl(ovs, "dump-flows", f"s{switch}") for switch in self.switches)
        return {
            int(cookie, 16): int(packets) for cookie, packets in re.findall(r"cookie=(\w+),.*?n_packets=(\d+)", dumps)
        }


def joined(daemon: Daemon) -> list[tuple[list[int], bool]]:
    """The cookies of each flow that has several rules, and whether it rests on the assumption."""
    cookies = defaultdict(list)
    for rule in daemon.items("rules"):
        cookies[rule["flow"]].append(int(rule["cookie"], 16))
    flows = (flow for flow in daemon.items("flows") if len(cookies[flow["id"]]) > 1)
    return [(cookies[flow["id"]], flow["join"]["assumed"]) for flow in flows]


def compare(ovs: Ovs, daemon: Daemon, pipelines: Sequence[Pipeline], sums: "Counter[str]") -> Iterator[str]:
    for pipeline in pipelines:
        pipeline.set_misses(ovs, "continue")
        pipeline.install(ovs)
    cookies = {cookie for pipeline in pipelines for cookie in pipeline.counters(ovs)}

    def mismatches() -> list[str]:
        known = {int(rule["cookie"], 16) for rule in daemon.items("rules")}
        return [f"the rule {cookie} is {'stale' if cookie in known else 'missing'}" for cookie in known ^ cookies]

    eventually(mismatches)
    wait_for(
        lambda: {rule["flow"] for rule in daemon.items("rules")} == {flow["id"] for flow in daemon.items("flows")},
        "flows",
    )
    proven = [rules for rules, is_assumed in joined(daemon) if not is_assumed]
    for pipeline in pipelines:
        pipeline.play(ovs)
    time.sleep(0.1)
    ovs.revalidate()
    counted = {cookie: packets for pipeline in pipelines for cookie, packets in pipeline.counters(ovs).items()}

    def unequal(flows: list[list[int]]) -> list[list[int]]:
        return [rules for rules in flows if len({counted[cookie] for cookie in rules}) > 1]

    # A join on the assumption is undone once the counters show that the source enters further on.
    deadline = time.monotonic() + 10
    while unequal(flows := [rules for rules, _ in joined(daemon)]) and time.monotonic() < deadline:
        time.sleep(0.1)
    sums.update(pipelines=len(pipelines), rules=len(cookies), joins=sum(len(rules) - 1 for rules in flows))
    sums.update(tried=sum(len(rules) - 1 for rules in flows if counted[rules[0]]))
    for rules in unequal(proven + [rules for rules in flows if rules not in proven]):
        pipeline = next(it for it in pipelines if it.seed == rules[0] // 1000)
        lines = (
            f"s{switch} {counted.get(int(rule[7 : rule.index(',')]))} {rule}"
            for switch, own in pipeline.rules.items()
            for rule in own
        )
        yield "\n".join(
            [
                f"seed {pipeline.seed}, version {pipeline.version}: {rules} are joined",
                f"{pipeline.entrances} {pipeline.continues}",
                *lines,
            ]
        )
    for pipeline in pipelines:
        pipeline.set_misses(ovs, "drop")
        for switch in pipeline.rules:
            pipeline.ofctl(ovs, "del-flows", f"s{switch}")


def false_joins(ovs: Ovs, folder: Path, seeds: range) -> tuple[list[str], "Counter[str]"]:
    """Describes each false join. Also counts the pipelines, their rules, the joins, and those that packets have tried."""
    lines = [list(range(n * SWITCHES + 1, (n + 1) * SWITCHES + 1)) for n in range(len(VERSIONS))]
    ovs.build([(a, a + 1) for line in lines for a in line[:-1]], host_ports=HOST_PORTS)
    # Only in 1.1 and 1.2 can a table be told what to do with the packets that it has no rule for.
    ovs.configure(
        *(
            f"set bridge s{it} protocols=OpenFlow12,OpenFlow{version}"
            for line, version in zip(lines, VERSIONS, strict=True)
            for it in line
        )
    )
    faults, sums = list[str](), Counter[str]()
    with cemon(folder, "--ovs", "--poll", "all", "--interval", "250ms", env=ovs.env) as daemon:
        wait_for(lambda: len(daemon.items("links")) == 2 * len(ovs.links), "links")
        for start in range(0, len(seeds), len(lines)):
            batch = [
                Pipeline(seed, lines[seed % len(lines)], VERSIONS[seed % len(lines)])
                for seed in seeds[start : start + len(lines)]
            ]
            faults += compare(ovs, daemon, batch, sums)
    return faults, sums
