"""The processor time of a release build from nothing, beside that of the first release."""

import tempfile
from pathlib import Path

from lab import releases
from lab.bench.report import header, row


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        theirs, ours = (releases.build(commit, Path(folder) / commit) for commit in (releases.RELEASED, "HEAD"))
    header(releases.RELEASED, "this", "Ratio")
    row(f"{theirs:.0f} s", f"{ours:.0f} s", f"{ours / theirs:.2f}")
