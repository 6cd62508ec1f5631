"""Release builds of any commit, to measure and to test beside."""

import os
import resource
import shutil
import tempfile
from pathlib import Path

from lab.processes import BUILD, ROOT, run

RELEASED = "3e9c11b"


def build(commit: str, program: Path) -> float:
    """Builds a commit from nothing as `cargo install` does, which takes minutes. Returns the processor time of that."""
    with tempfile.TemporaryDirectory() as folder:
        run("git", "-C", ROOT, "archive", "--output", f"{folder}/source.tar", commit)
        run("tar", "-C", folder, "-xf", f"{folder}/source.tar")
        # Cargo takes its settings from the folder that it runs in.
        cargo, env = ["env", f"--chdir={folder}", "cargo"], os.environ | {"CARGO_TARGET_DIR": f"{folder}/target"}
        run(*cargo, "fetch", "--locked")
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        run(*cargo, "build", "--release", "--locked", "--bin=cemon", env=env)
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        shutil.copy(f"{folder}/target/release/cemon", program)
    return seconds


def released() -> Path:
    """The program of the first release, which is built unless that has been done before."""
    program = BUILD.parent / "releases" / RELEASED / "cemon"
    if not program.exists():
        program.parent.mkdir(parents=True, exist_ok=True)
        build(RELEASED, program)
    return program
