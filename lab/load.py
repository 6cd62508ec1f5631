"""The load generator's switches, attached to a daemon."""

import json
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lab.daemon import CEMON, Daemon, cemon
from lab.processes import BUILD, free_port, wait_for


@dataclass
class Load:
    process: "subprocess.Popen[str]"
    seconds: list[Any] = field(default_factory=list)

    def follow(self) -> None:
        for line in self.process.stdout or []:
            self.seconds.append(json.loads(line))

    def stop_traffic(self) -> int:
        """Returns the bytes of the flows that are left."""
        if self.process.stdin:
            self.process.stdin.close()
        return int(wait_for(lambda: self.seconds[-1]["bytes"], "end of the traffic"))


@contextmanager
def generating(links: Path, ports: Sequence[int], switches: int, flows: int, *flags: str) -> Iterator[Load]:
    """Runs the generator, whose switches are divided among the daemons at these ports. It writes the file `links`."""
    options = [f"--links={links}", f"--switches={switches}", f"--flows={flows}", *(f"--port={it}" for it in ports)]
    command = [str(BUILD / "examples/load"), *options, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        load = Load(process)
        threading.Thread(target=load.follow, daemon=True).start()
        try:
            wait_for(lambda: load.seconds, "generator", 60)
            yield load
        finally:
            process.kill()


@contextmanager
def loaded(
    folder: Path, switches: int, flows: int, *flags: object, program: Path = CEMON, **more: int
) -> Iterator[tuple[Daemon, Load]]:
    """`flags` go to the daemon, and `more` to the generator."""
    port, links, routed = free_port(), folder / "links.csv", "controller" in flags
    options = [f"--{key}={it}" for key, it in more.items()] + ["--routed"] * routed
    with (
        generating(links, [port], switches, flows, *options) as load,
        cemon(folder, *([] if routed else ["--topology", links]), *flags, port=port, program=program) as daemon,
    ):
        yield daemon, load


def megabytes(pid: int, key: str = "VmRSS") -> float:
    """A process's resident memory; with `VmHWM`, the most that it has been."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e6
