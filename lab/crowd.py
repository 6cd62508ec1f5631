"""A plain bridge with so many hosts behind two ports that its flow cache is large."""

from itertools import islice, product
from math import isqrt

from lab.frames import mac, udp
from lab.ovs import Ovs


def crowd(pairs: int) -> dict[str, list[str]]:
    """The addresses of the senders and of the receivers, by their ports."""
    return {f"s1p{port}": [f"10.{port}.{n // 250}.{n % 250 + 1}" for n in range(isqrt(pairs) + 1)] for port in (1, 2)}


def learning_bridge(ovs: Ovs, receivers: list[str]) -> None:
    """A bridge with the rule NORMAL, which knows these hosts behind its port 2."""
    ovs.build([(1, 1)], host_ports=2)
    ovs.configure("set bridge s1 other_config:mac-table-size=100000 other_config:mac-aging-time=3600")
    ovs.ofctl("add-flow", "s1", "actions=normal")
    for address in receivers:
        ovs.appctl("fdb/add", "s1", "s1p2", "0", mac(address).hex(":"))


def crowded_bridge(ovs: Ovs, entries: int) -> list[tuple[str, list[bytes]]]:
    """Fills the cache with so many entries, which stay. Returns a frame for each, with the port that it comes in at."""
    senders, receivers = crowd(entries).values()
    learning_bridge(ovs, receivers)
    ovs.configure("set open_vswitch . other_config:max-idle=3600000 other_config:min-revalidate-pps=0")
    frames = [udp(src, dst, 4000) for src, dst in islice(product(senders, receivers), entries)]
    ovs.receive("s1p1", frames)
    return [("s1p1", frames)]
