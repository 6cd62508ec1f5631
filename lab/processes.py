"""Starting, waiting for and stopping the programs of a test."""

import itertools
import os
import random
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
ROOT = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / os.environ.get("CEMON_PROFILE", "debug")


def wait_for(condition: Callable[[], T | None], what: str, seconds: float = 20) -> T:
    """Returns the first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"no {what} within {seconds} s")
        time.sleep(0.05)
    return value


def _ports() -> Iterator[int]:
    """Ports below those that the kernel gives to outgoing connections. Tests that run side by side have different ones."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    own = range(10_000 + worker % 8, 32_768, 8)
    return itertools.cycle(random.Random().sample(own, len(own)))


_PORTS = _ports()


def free_port() -> int:
    """A port of loopback that is free for both TCP and UDP."""
    while True:
        with suppress(OSError), socket.socket() as stream, socket.socket(type=socket.SOCK_DGRAM) as datagrams:
            stream.bind(address := ("127.0.0.1", next(_PORTS)))
            datagrams.bind(address)
            return address[1]


def run(*command: object, env: dict[str, str] | None = None, stdin: str | None = None) -> str:
    """Runs a command to its end and returns what it printed."""
    words = [str(word) for word in command]
    done = subprocess.run(words, env=env, input=stdin, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(words)[:300]} exited with {done.returncode}: {done.stderr}")
    return done.stdout


@contextmanager
def background(
    command: Sequence[object], log: Path, env: dict[str, str] | None = None
) -> Iterator["subprocess.Popen[bytes]"]:
    """Runs a command for the length of a `with` block."""
    with log.open("ab") as output:
        words = [str(word) for word in command]
        process = subprocess.Popen(words, env=env, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def frozen(process: "subprocess.Popen[bytes]") -> Iterator[None]:
    """Keeps a process from running for the length of a `with` block."""
    process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def cpu_seconds(pid: int) -> float:
    """The processor time that a process has used so far, with all its threads."""
    return time.clock_gettime(~pid << 3 | 2)


def main_thread_seconds(pid: int) -> float:
    """The processor time of the thread that answers the control socket. The others revalidate, whoever asks."""
    return int(Path(f"/proc/{pid}/task/{pid}/schedstat").read_text().split()[0]) / 1e9


def each_second(seconds: int, work: Callable[[], object]) -> None:
    start = time.monotonic()
    for second in range(1, seconds + 1):
        work()
        time.sleep(max(0, start + second - time.monotonic()))


def has_had_children(pid: int) -> bool:
    """Whether a process has a child now, or has waited for one, which leaves the child's page faults in its books."""
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = stat.read_text().rpartition(")")[2].split()
            parent, faults_of_children = int(fields[1]), int(fields[8])
            if parent == pid or (stat.parent.name == str(pid) and faults_of_children):
                return True
    return False


def data_file(name: str) -> Path:
    """A file of the public test data."""
    if "CEMON_TEST_DATA" not in os.environ:
        raise LookupError(f"CEMON_TEST_DATA is not set, so there is no {name}")
    return Path(os.environ["CEMON_TEST_DATA"]) / name
