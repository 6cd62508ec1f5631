"""A seeded mix of faults on real Open vSwitch, under traffic.

No total may ever be above what was sent. In the end a pair of hosts must have all that the switches' own rules were
seen to count for it, or else one of its flows must be marked.
"""

import random
import re
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lab.daemon import Daemon, cemon
from lab.frames import announcement, udp
from lab.ovs import Ovs, link_port
from lab.processes import wait_for

CHAIN = [(1, 2), (2, 3), (3, 4)]
RUNNING = 6


@dataclass
class Conversation:
    src: str
    dst: str
    path: list[int]
    sent: int = 0
    counted: int = 0

    @property
    def match(self) -> str:
        return f"udp,nw_src={self.src},nw_dst={self.dst}"

    def rule(self, switch: int) -> str:
        hop = self.path.index(switch)
        in_port = link_port(self.path[hop - 1]) if hop else 1
        out_port = link_port(self.path[hop + 1]) if switch != self.path[-1] else 2
        return f"send_flow_rem,in_port={in_port},{self.match},actions=output:{out_port}"


@dataclass
class Chaos:
    ovs: Ovs
    daemon: Daemon
    is_controller: bool
    chance: random.Random
    running: list[Conversation] = field(default_factory=list)
    over: list[Conversation] = field(default_factory=list)
    events: "Counter[str]" = field(default_factory=Counter)
    story: list[str] = field(default_factory=list)

    def tell(self, event: str, detail: object = "") -> None:
        self.events[event] += 1
        self.story.append(f"{time.time() % 1000:.2f} {event} {detail}")

    def install(self, switches: list[int], conversations: list[Conversation]) -> None:
        for switch in switches if not self.is_controller else []:
            rules = "\n".join(it.rule(switch) for it in conversations if switch in it.path)
            self.ovs.ofctl("add-flows", f"s{switch}", "-", stdin=rules)

    def begin(self) -> None:
        number, (first, last) = len(self.running + self.over), self.chance.sample(self.ovs.switches, 2)
        path = list(range(first, last + 1) if first < last else range(first, last - 1, -1))
        new = Conversation(f"10.1.{number // 250}.{number % 250 + 1}", f"10.2.{number // 250}.{number % 250 + 1}", path)
        self.tell("conversations", new)
        self.running.append(new)
        self.install(path, [new])
        # Nothing can mark the loss of a flow that came and went while no switch could be reached.
        deadline = time.monotonic() + 30
        while not self.flows_of(new):
            if time.monotonic() > deadline:
                raise TimeoutError(f"no flow of {new}")
            self.send(new)

    def end(self) -> None:
        ended = self.running.pop(self.chance.randrange(len(self.running)))
        self.tell("deletions", ended.src)
        self.over.append(ended)
        for switch in ended.path:
            self.ovs.ofctl("del-flows", f"s{switch}", ended.match)
        self.begin()

    def flows_of(self, conversation: Conversation) -> list[Any]:
        return self.daemon.items(f"flows?state=all&src={conversation.src}")

    def send(self, conversation: Conversation) -> None:
        """Sends a few packets, and notes how many of them the first rule counts."""

        def first_rule() -> int:
            return sum(rule.packets for rule in self.ovs.rules(conversation.path[0], conversation.match))

        if self.is_controller:
            self.ovs.inject(conversation.path[-1], 2, [announcement(conversation.dst)])
        before, count = first_rule(), self.chance.randint(1, 20)
        conversation.sent += count
        self.ovs.inject(conversation.path[0], 1, [udp(conversation.src, conversation.dst, 1000)] * count)
        self.ovs.revalidate()
        conversation.counted += max(first_rule() - before, 0)
        self.tell("bursts", conversation)

    def change_rule(self) -> None:
        """Overwrites or modifies one rule, with a reset of its counters or without."""
        conversation = self.chance.choice(self.running)
        switch, flag = self.chance.choice(conversation.path), self.chance.choice(["", "reset_counts,"])
        verb = "mod-flows" if self.is_controller else self.chance.choice(["add-flow", "mod-flows"])
        for rule in self.ovs.rules(switch, conversation.match):
            self.tell("resets" if flag else "changes", f"{verb} {conversation.src} on s{switch}")
            actions = re.sub(r"note:[\w.]+,", "", rule.text.partition("actions=")[2])
            change = f"{conversation.match},actions=note:{self.chance.randrange(256):02x},{actions}"
            self.ovs.ofctl(verb, f"s{switch}", flag + (change if verb == "mod-flows" else conversation.rule(switch)))

    def remake_port(self) -> None:
        near, far = self.chance.choice(CHAIN + [(b, a) for a, b in CHAIN])
        self.tell("ports deleted", f"s{near} to s{far}")
        self.ovs.vsctl("del-port", f"s{near}p{link_port(far)}")
        # The first rule counts what is dropped at the missing link, but the rule that is read may lie beyond it.
        crossing = [it for it in self.running if {near, far} <= {*it.path}]
        before = sum(it.counted for it in crossing)
        self.play(self.chance.uniform(0, 2))
        self.events["dropped"] += sum(it.counted for it in crossing) - before
        self.ovs.configure(self.ovs.patch_port(near, far))

    def remake_bridge(self) -> None:
        switch = self.chance.choice(self.ovs.switches)
        self.tell("bridges deleted", switch)
        self.ovs.vsctl("del-br", f"s{switch}")
        time.sleep(self.chance.uniform(0, 3))
        peers = [it for it in self.ovs.switches if abs(it - switch) == 1]
        self.ovs.configure(*self.ovs.bridge(switch, host_ports=2), *(self.ovs.patch_port(switch, it) for it in peers))
        self.install([switch], self.running)
        if self.is_controller:
            self.ovs.attach(self.daemon.port, switches=[switch])

    def restart(self) -> None:
        self.tell("restarts")
        self.ovs.stop_switch()
        time.sleep(self.chance.uniform(0, 2))
        self.ovs.start_switch()
        self.install(self.ovs.switches, self.running)

    def drop_connection(self) -> None:
        switch = self.chance.choice(self.ovs.switches)
        self.tell("connections dropped", switch)
        self.ovs.appctl("bridge/reconnect", f"s{switch}")

    def play(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.send(self.chance.choice(self.running))

    def excesses(self) -> list[str]:
        sent = {it.src: it.sent for it in self.running + self.over}
        totals = [("the matrix", pair["src"], pair["packets"]) for pair in self.daemon.items("matrix")]
        totals += [
            ("the traffic", item["key"]["src"], item["packets"])
            for item in self.daemon.items("traffic?group_by=src&from=-19m")
        ]
        totals += [
            (f"flow {flow['id']}", flow["match"].get("ipv4_src"), flow["packets"])
            for flow in self.daemon.items("flows?state=all")
        ]
        return [
            f"{what} has {total} of the {sent[src]} packets of {src}"
            for what, src, total in totals
            if total > sent.get(src, total)
        ]

    def shortfalls(self) -> dict[str, bool]:
        """For each pair that lacks packets, whether it is marked."""
        totals = {pair["src"]: pair["packets"] for pair in self.daemon.items("matrix")}
        short = (it for it in self.running + self.over if totals.get(it.src, 0) < it.counted)
        return {
            f"{it} has {totals.get(it.src)}": any(flow["tail_unmeasured"] for flow in self.flows_of(it)) for it in short
        }


def run_chaos(ovs: Ovs, folder: Path, mode: str, seed: int, seconds: float) -> tuple[list[str], Chaos]:
    """Returns what was wrong. The events of the result count the packets and the shortfalls too."""
    ovs.build(CHAIN, host_ports=2)
    flags = ["--mode", "controller"] if mode == "controller" else ["--ovs"]
    with cemon(folder, *flags, "--data-dir", folder / "data", env=ovs.env) as daemon:
        chaos = Chaos(ovs, daemon, mode == "controller", random.Random(seed))
        if chaos.is_controller:
            ovs.attach(daemon.port)
        wait_for(lambda: len(daemon.items("links")) == 2 * len(CHAIN), "links")
        for _ in range(RUNNING):
            chaos.begin()
        faults = [chaos.end] * 3 + [chaos.change_rule] * 4 + [chaos.drop_connection] * 2
        faults += [chaos.remake_port, chaos.remake_bridge, chaos.restart]
        deadline, wrong = time.monotonic() + seconds, list[str]()
        while time.monotonic() < deadline and not wrong:
            chaos.chance.choice(faults)()
            chaos.play(chaos.chance.uniform(0.2, 3))
            wrong = chaos.excesses()
        deadline = time.monotonic() + 20
        while not all((short := chaos.shortfalls()).values()) and time.monotonic() < deadline:
            time.sleep(1)
        everyone, shown = chaos.running + chaos.over, sum(pair["packets"] for pair in daemon.items("matrix"))
        chaos.events.update(
            sent=sum(it.sent for it in everyone),
            counted=sum(it.counted for it in everyone),
            shown=shown,
            shortfalls=len(short),
        )
        return (wrong or chaos.excesses()) + [
            f"{pair}, and is not marked" for pair, is_marked in short.items() if not is_marked
        ], chaos
