"""Release builds of any commit, to measure and to test beside."""

import os
import resource
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

from lab.processes import BUILD, ROOT, run

RELEASED = "3e9c11b"


@dataclass
class Build:
    program: Path
    # The processor time that building it from nothing has taken.
    seconds: float


def build(commit: str = RELEASED) -> Build:
    """Builds a commit as `cargo install` does, unless that has been done before. It takes several minutes."""
    home = BUILD.parent / "releases" / run("git", "-C", ROOT, "rev-parse", "--short", commit).strip()
    if not (home / "seconds").exists():
        home.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            run("git", "-C", ROOT, "archive", "--output", f"{folder}/source.tar", commit)
            run("tar", "-C", folder, "-xf", f"{folder}/source.tar")
            env = os.environ | {"CARGO_TARGET_DIR": f"{folder}/target"}
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            run(
                "cargo",
                "build",
                "--release",
                "--locked",
                "--bin=cemon",
                f"--manifest-path={folder}/Cargo.toml",
                env=env,
            )
            seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
            shutil.copy(f"{folder}/target/release/cemon", home)
        (home / "seconds").write_text(f"{seconds:.0f}")
    return Build(home / "cemon", float((home / "seconds").read_text()))
