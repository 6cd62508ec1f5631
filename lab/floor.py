"""What polling costs on the wire when every flow is busy."""

import random
import time
from pathlib import Path

from lab.capture import capture
from lab.daemon import cemon
from lab.frames import host, udp
from lab.ovs import ABILENE, Ovs
from lab.processes import free_port, wait_for
from lab.routed import take_over, totals

ENTRY = 128


def over_the_floor(ovs: Ovs, folder: Path, flows: int, rounds: int, busy: float = 1, same: bool = True) -> float:
    """The bytes of all statistics messages over one entry per flow per round. Raises if a total is not exact.

    In each round a share of the flows is `busy`: the `same` ones, or others each time.
    """
    ovs.build(ABILENE)
    chance, port = random.Random(2), free_port()
    pairs = {1000 + n: chance.sample(ovs.switches, 2) for n in range(flows)}

    def send(which: list[int]) -> None:
        for switch in ovs.switches:
            ovs.inject(
                switch, 1, [udp(host(switch), host(pairs[flow][1]), flow) for flow in which if pairs[flow][0] == switch]
            )

    with (
        capture(folder, port) as wire,
        cemon(folder, "--mode", "controller", "--idle-timeout", "600s", port=port) as daemon,
    ):
        take_over(ovs, daemon)
        for start in range(0, flows, 50):
            send(list(pairs)[start : start + 50])
            time.sleep(0.03)
        wait_for(lambda: sum(count > 0 for count in totals(daemon).values()) == flows, "first packets")
        time.sleep(2)
        expected, sending, warming = totals(daemon), chance.sample(list(pairs), int(flows * busy)), 5
        first_round = daemon.get("cost")["rounds"]
        for number in range(warming + rounds + 1):
            wait_for(lambda: daemon.get("cost")["rounds"] > first_round + number, "round")  # noqa: B023
            if number == warming:
                begun = time.time() + 0.5
            sending = sending if same else chance.sample(list(pairs), len(sending))
            send(sending)
            expected |= {flow: expected[flow] + 1 for flow in sending}
        wait_for(lambda: totals(daemon) == expected, "exact totals", 5)
    counted = (
        message for message in wire.messages() if message.statistics is not None and 0 < message.time - begun <= rounds
    )
    return sum(len(message.data) for message in counted) / (ENTRY * flows * rounds)
