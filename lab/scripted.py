"""A switch that speaks just enough OpenFlow, written apart from CeMon's codec, and misbehaves as told."""

import socket
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from lab.streams import split

HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY, FEATURES_REQUEST, FEATURES_REPLY = 0, 1, 2, 3, 5, 6
PACKET_IN, FLOW_REMOVED, PORT_STATUS, PACKET_OUT, FLOW_MOD = 10, 11, 12, 13, 14
REQUEST, REPLY, BARRIER, ROLE_REQUEST = 18, 19, 20, 24
FLOWS, PORTS, PORT_LIST = 1, 4, 13
ALL_ONES = (1 << 64) - 1


def oxm(number: int, value: bytes, kind: int = 0x8000) -> bytes:
    return struct.pack("!HBB", kind, number << 1, len(value)) + value


def addresses(src: str, dst: str) -> bytes:
    return oxm(11, socket.inet_aton(src)) + oxm(12, socket.inet_aton(dst))


def padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)


def match(fields: bytes) -> bytes:
    return padded(struct.pack("!HH", 1, 4 + len(fields)) + fields)


@dataclass
class Rule:
    """A rule for UDP from one source port."""

    port: int
    in_port: int = 1
    out_port: int = 2
    size: int = 0
    packets: int = 0
    duration: float | None = None
    extra: bytes = b""
    table: int = 0
    goto: int | None = None
    born: float = field(default_factory=time.monotonic)

    def fields(self) -> bytes:
        headers = oxm(5, b"\x08\x00") + oxm(10, b"\x11") + oxm(15, struct.pack("!H", self.port))
        return oxm(0, struct.pack("!I", self.in_port)) + headers + self.extra

    def removal(self) -> bytes:
        """The body of its flow-removed message."""
        return struct.pack("!QHBBIIHHQQ", 0, 10, 0, self.table, 1, 0, 1, 0, self.packets, self.size) + match(
            self.fields()
        )

    def entry(self) -> bytes:
        output = struct.pack("!HH4xHHIH6x", 4, 24, 0, 16, self.out_port, 0)
        tail = match(self.fields()) + (output if self.goto is None else struct.pack("!HHB3x", 1, 8, self.goto))
        age = time.monotonic() - self.born if self.duration is None else self.duration
        head = (48 + len(tail), self.table, int(age), int(age % 1 * 1e9), 10, 0, self.packets, self.size)
        return struct.pack("!HBxIIH10xQQQ", *head) + tail


@dataclass
class Port:
    number: int
    name: str
    tx_bytes: int = 0
    rx_bytes: int = 0
    kbps: int = 0

    def description(self) -> bytes:
        return struct.pack("!I4x6s2x16s24xII", self.number, bytes(6), self.name.encode(), self.kbps, self.kbps)

    def counters(self) -> bytes:
        return struct.pack("!I4xQQQQ72x", self.number, 0, 0, self.rx_bytes, self.tx_bytes)


class Switch:
    """An OpenFlow 1.3 switch without a flow monitor. Replace `answer`, `hook` or `write` to make it misbehave."""

    def __init__(self, dpid: int, *rules: Rule) -> None:
        self.dpid, self.rules = dpid, list(rules)
        self.ports = [Port(number, f"eth{number}") for number in (1, 2, 3)]
        self.received: list[bytes] = []
        self.hello = self.message(HELLO, 0)
        self.first_of_segment = False
        self.lock = threading.RLock()
        self.answer: Callable[[int, list[Rule]], object] = self.answer_well
        self.hook: Callable[[bytes], bool] = lambda _: False
        self.write: Callable[[bytes], object] = lambda data: self.socket.sendall(data)

    def connect(self, to: "int | socket.socket") -> "Switch":
        self.socket = socket.create_connection(("127.0.0.1", to)) if isinstance(to, int) else to
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.thread = threading.Thread(target=self._serve, args=(self.socket,), daemon=True)
        self.thread.start()
        return self

    @staticmethod
    def message(kind: int, xid: int, body: bytes = b"") -> bytes:
        return struct.pack("!BBHI", 4, kind, (8 + len(body)) & 0xFFFF, xid) + body

    def send(self, kind: int, xid: int, body: bytes = b"") -> None:
        with self.lock:
            self.write(self.message(kind, xid, body))

    def part(self, xid: int, body: bytes, more: bool = False, kind: int = FLOWS) -> None:
        self.send(REPLY, xid, struct.pack("!HH4x", kind, more) + body)

    def answer_well(self, xid: int, rules: list[Rule]) -> None:
        for start in range(0, max(len(rules), 1), 500):
            self.part(xid, b"".join(rule.entry() for rule in rules[start : start + 500]), start + 500 < len(rules))

    def port_status(self, reason: int, port: Port) -> None:
        self.send(PORT_STATUS, 0, struct.pack("!B7x", reason) + port.description())

    def packet_in(self, port: int, frame: bytes) -> None:
        head = struct.pack("!IH10x", 0xFFFFFFFF, len(frame)) + match(oxm(0, struct.pack("!I", port)))
        self.send(PACKET_IN, 0, head + bytes(2) + frame)

    def flow_requests(self) -> list[bytes]:
        return [message for message in self.received if message[1] == REQUEST and message[8:10] == b"\0\1"]

    @staticmethod
    def is_filtered(request: bytes) -> bool:
        return request[16] != 255 or request[20:24] != b"\xff" * 4 or request[50:52] != b"\0\4"

    def _serve(self, connection: socket.socket) -> None:
        with suppress(OSError):
            self.write(self.hello)
            stream = b""
            while data := connection.recv(1 << 16):
                (messages, stream), requests = split(stream + data), 0
                for message in messages:
                    self.received.append(message)
                    requests += message[1] == REQUEST
                    if not (self.first_of_segment and requests > 1 or self.hook(message)):
                        self._handle(message)

    def _handle(self, message: bytes) -> None:
        kind, xid = message[1], struct.unpack_from("!I", message, 4)[0]
        statistics = struct.unpack_from("!H", message, 8)[0] if kind == REQUEST else None
        if kind in (ECHO_REQUEST, BARRIER):
            self.send(kind + 1, xid, message[8:])
        elif kind == FEATURES_REQUEST:
            self.send(FEATURES_REPLY, xid, struct.pack("!QIB11x", self.dpid, 0, 254))
        elif statistics == PORT_LIST:
            self.part(xid, b"".join(port.description() for port in self.ports), kind=PORT_LIST)
        elif statistics == PORTS:
            asked = struct.unpack_from("!I", message, 16)[0]
            self.part(
                xid, b"".join(port.counters() for port in self.ports if asked in (port.number, 0xFFFFFFFF)), kind=PORTS
            )
        elif statistics == FLOWS:
            self.answer(xid, [rule for rule in self.rules if selects(message, rule)])
        elif statistics is not None:
            self.send(ERROR, xid, struct.pack("!HH", 1, 2))


def selects(request: bytes, rule: Rule) -> bool:
    table, out_port, length = struct.unpack_from("!B3xI26xH", request, 16)
    fields, entries = request[52 : 48 + length], []
    while fields:
        entries.append(fields[: 4 + fields[3]])
        fields = fields[4 + fields[3] :]
    sends = out_port == 0xFFFFFFFF or rule.goto is None and out_port == rule.out_port
    return table in (255, rule.table) and sends and all(entry in rule.fields() for entry in entries)
