"""The UNI1 trace, classic pcap files, and `cemon simulate`."""

import json
import lzma
import struct
from collections.abc import Iterable
from pathlib import Path
from socket import inet_ntoa
from typing import Any, NamedTuple

from lab.daemon import CEMON
from lab.processes import data_file, run

UNI1 = "traces/uni1_pt8_first120s.pcap.xz"


class Packet(NamedTuple):
    """An IPv4 packet. `frame` is what was captured of its `length` bytes."""

    time: float
    src: str
    dst: str
    protocol: int
    ports: bytes
    frame: bytes
    length: int


def parse(time: float, frame: bytes, length: int) -> Packet | None:
    ip = 18 if frame[12:14] == b"\x81\x00" else 14
    if frame[ip - 2 : ip] != b"\x08\x00":
        return None
    src, dst = inet_ntoa(frame[ip + 12 : ip + 16]), inet_ntoa(frame[ip + 16 : ip + 20])
    return Packet(time, src, dst, frame[ip + 9], frame[ip + 20 : ip + 24], frame, length)


def uni1() -> list[Packet]:
    """Its IPv4 packets, with times from its start."""
    data, at, packets, start = lzma.decompress(data_file(UNI1).read_bytes()), 24, [], None
    while at < len(data):
        whole, micros, kept, length = struct.unpack_from("<IIII", data, at)
        frame, at = data[at + 16 : at + 16 + kept], at + 16 + kept
        start = start or whole + micros / 1e6
        packets.append(parse(whole + micros / 1e6 - start, frame, length))
    return [packet for packet in packets if packet]


def write(path: Path, packets: Iterable[Packet]) -> Path:
    records = (
        struct.pack("<IIII", *divmod(round(packet.time * 1e6), 10**6), len(packet.frame), packet.length) + packet.frame
        for packet in packets
    )
    path.write_bytes(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records))
    return path


def simulate(*flags: object) -> Any:
    return json.loads(run(CEMON, "simulate", "--json", *flags))
