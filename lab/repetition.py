"""Asks Open vSwitch a captured round of statistics requests again, to time them apart from its traffic."""

import re
import socket
import statistics
import struct
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import groupby

from lab.capture import Message
from lab.ovs import Ovs
from lab.processes import main_thread_seconds
from lab.streams import split

FEATURES_REPLY, FLOW, AGGREGATE, MORE = 6, 1, 2, 1
NICIRA_AGGREGATE = bytes.fromhex("ffff0000 00002320 00000001")
TURNS = 7
Batch = tuple[int, list[Message]]


def tables(ovs: Ovs) -> dict[int, str]:
    """Each switch's rules, without their timeouts."""
    return {n: re.sub(r"idle_timeout=\d+,", "", ovs.ofctl("--no-stats", "dump-flows", f"s{n}")) for n in ovs.switches}


def _is_for_rules(request: Message) -> bool:
    return request.statistics in (FLOW, AGGREGATE) or request.data[8:20] == NICIRA_AGGREGATE


def _ask(connection: socket.socket, requests: Sequence[Message]) -> None:
    connection.sendall(b"".join(request.data for request in requests))
    awaited, rest = {request.xid for request in requests}, b""
    while awaited:
        replies, rest = split(rest + connection.recv(1 << 20))
        for reply in (Message(0, 0, False, data) for data in replies):
            if reply.statistics is not None and not reply.data[11] & MORE:
                awaited.discard(reply.xid)


def _seconds(ovs: Ovs, batches: Iterable[Batch], connections: dict[int, socket.socket]) -> float:
    before = main_thread_seconds(ovs.pid)
    for switch, requests in batches:
        _ask(connections[switch], requests)
    time.sleep(0.01)
    return main_thread_seconds(ovs.pid) - before


def round_seconds(
    ovs: Ovs, rules: dict[int, str], messages: Sequence[Message], during: tuple[float, float]
) -> tuple[float, float]:
    """The main thread's time for the requests of a stretch of time, on these rules.

    The first figure has each switch's requests sent together, as a busy switch finds them. For the second, each TCP
    segment of the capture wakes the switch anew.
    """
    features = (it for it in messages if it.kind == FEATURES_REPLY)
    switches = {it.connection: struct.unpack_from("!Q", it.data, 8)[0] for it in features}
    asked = [it for it in messages if it.to_switch and _is_for_rules(it)]
    segments = groupby((it for it in asked if during[0] <= it.time < during[1]), lambda it: (it.connection, it.time))
    apart = [(switches[connection], list(requests)) for (connection, _), requests in segments]
    together = defaultdict[int, list[Message]](list)
    for switch, requests in apart:
        together[switch] += requests
    with ExitStack() as stack:
        connections = {}
        for n, lines in rules.items():
            ovs.ofctl("add-flows", f"s{n}", "-", stdin=lines)
        for n in rules:
            connections[n] = stack.enter_context(socket.socket(socket.AF_UNIX))
            connections[n].settimeout(20)
            connections[n].connect(f"{ovs.folder}/s{n}.mgmt")
            connections[n].sendall(struct.pack("!BBHI", asked[0].data[0], 0, 8, 0))
        turns = [[_seconds(ovs, it, connections) for it in (together.items(), apart)] for _ in range(TURNS)]
    return statistics.median(turn[0] for turn in turns), statistics.median(turn[1] for turn in turns)
