"""Records the control traffic on a loopback port, with tshark as the independent judge of it."""

import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lab.processes import background, run, wait_for
from lab.streams import Segment, in_order, split


@dataclass
class Message:
    time: float
    connection: int
    to_switch: bool
    data: bytes

    @property
    def kind(self) -> int:
        return self.data[1]

    @property
    def xid(self) -> int:
        return int(struct.unpack_from("!I", self.data, 4)[0])

    @property
    def statistics(self) -> int | None:
        """The type of a statistics request or reply."""
        is_statistics = self.kind in ((16, 17) if self.data[0] == 1 else (18, 19))
        return int(struct.unpack_from("!H", self.data, 8)[0]) if is_statistics else None


@dataclass
class Capture:
    path: Path
    port: int

    def _segments(self) -> Iterator[Segment]:
        names = ("frame.time_epoch", "tcp.stream", "tcp.srcport", "tcp.seq", "tcp.payload")
        fields = [word for name in names for word in ("-e", name)]
        flags = ["-d", f"tcp.port=={self.port},data", "-Y", "tcp.len>0", "-T", "fields", *fields]
        for line in run("tshark", "-r", self.path, *flags).splitlines():
            time, connection, source, sequence, payload = line.split("\t")
            key = (int(connection), int(source) == self.port)
            yield Segment(float(time), key, int(sequence), bytes.fromhex(payload))

    def payload_bytes(self) -> int:
        return sum(len(segment.data) for segment in in_order(self._segments()))

    def messages(self) -> list[Message]:
        """Every OpenFlow message, split by the length in its header alone."""
        streams: dict[tuple[int, bool], bytes] = {}
        messages = []
        for time, key, _, data in in_order(self._segments()):
            whole, streams[key] = split(streams.get(key, b"") + data)
            messages += [Message(time, *key, message) for message in whole]
        return messages


@contextmanager
def capture(folder: Path, port: int) -> Iterator[Capture]:
    """Captures for the length of a `with` block; read the result after it."""
    path, log = folder / f"control-{port}.pcapng", folder / "dumpcap.log"

    def is_captured(marker: bytes) -> bool:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.sendto(marker, ("127.0.0.1", port))
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - (16 << 20)))
            return marker in file.read()

    command = ["dumpcap", "-q", "-i", "lo", "-B", "128", "-f", f"port {port}", "-w", path]
    with background(command, log):
        wait_for(lambda: path.exists() and is_captured(b"start of the capture"), "capture")
        yield Capture(path, port)
        wait_for(lambda: is_captured(b"end of the capture"), "end of the capture")
