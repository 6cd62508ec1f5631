"""From TCP segments to OpenFlow messages."""

import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Segment(NamedTuple):
    time: float
    stream: tuple[int, bool]
    sequence: int
    data: bytes


def in_order(segments: Iterable[Segment]) -> Iterator[Segment]:
    """Each byte once and in its place. A busy machine repeats bytes even on loopback, and tshark misses some."""
    expected: dict[tuple[int, bool], int] = {}
    early: dict[tuple[int, bool], list[tuple[int, bytes]]] = defaultdict(list)
    for time, stream, sequence, data in segments:
        expected.setdefault(stream, sequence)
        waiting = early[stream] = sorted([*early[stream], (sequence, data)])
        while waiting and waiting[0][0] <= expected[stream]:
            start, payload = waiting.pop(0)
            if new := payload[expected[stream] - start :]:
                yield Segment(time, stream, expected[stream], new)
                expected[stream] += len(new)
    for stream, waiting in early.items():
        if waiting:
            raise ValueError(f"the capture lacks byte {expected[stream]} of the stream {stream}")


def split(stream: bytes) -> tuple[list[bytes], bytes]:
    """The whole messages, and the rest."""
    messages, at = [], 0
    while len(stream) - at >= 8 and len(stream) - at >= (length := struct.unpack_from("!H", stream, at + 2)[0]):
        if length < 8:
            raise ValueError(f"{stream[at : at + 8].hex()} is no OpenFlow header")
        messages.append(stream[at : at + length])
        at += length
    return messages, stream[at:]
