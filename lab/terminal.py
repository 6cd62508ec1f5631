"""A program in a terminal of its own, and what that shows."""

import fcntl
import os
import pty
import select
import struct
import subprocess
import termios
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import pyte

from lab.processes import wait_for


@dataclass
class Terminal:
    process: "subprocess.Popen[bytes]"
    master: int
    screen: pyte.Screen
    stream: pyte.ByteStream

    def press(self, keys: str) -> None:
        os.write(self.master, keys.encode())

    def lines(self) -> list[str]:
        with suppress(OSError):
            while select.select([self.master], [], [], 0.05)[0] and (data := os.read(self.master, 1 << 16)):
                self.stream.feed(data)
        return [line.rstrip() for line in self.screen.display]

    def await_text(self, text: str) -> list[str]:
        try:
            return wait_for(lambda: lines if text in "\n".join(lines := self.lines()) else None, repr(text))
        except TimeoutError as error:
            raise TimeoutError("\n".join([str(error), *self.lines()])) from None

    def is_raw(self) -> bool:
        return not termios.tcgetattr(self.master)[3] & termios.ECHO


@contextmanager
def terminal(command: Sequence[object], columns: int = 110, rows: int = 24) -> Iterator[Terminal]:
    master, slave = pty.openpty()
    fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("HHHH", rows, columns, 0, 0))
    screen, words = pyte.Screen(columns, rows), ["setsid", "--ctty", *map(str, command)]
    with subprocess.Popen(words, stdin=slave, stdout=slave, stderr=slave) as process:
        try:
            yield Terminal(process, master, screen, pyte.ByteStream(screen))
        finally:
            process.kill()
            os.close(master)
            os.close(slave)
