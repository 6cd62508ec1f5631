"""Looks for variables that the optimiser has left without a value, in the MIR files that are named as arguments.

Rust 1.95 can remove a comparison whose result is still used (rust-lang/rust#158206). Only release builds are affected.
"""

import re
import sys
from pathlib import Path

FUNCTION = re.compile(r"^fn (.*?)\n(.*?)^}", re.MULTILINE | re.DOTALL)


def unassigned(mir: str) -> list[str]:
    """Each truth value that is read and never written, with its function."""
    found = []
    for head, body in FUNCTION.findall(mir):
        truths = set(re.findall(r"let (?:mut )?(_\d+): bool;", body))
        code = body[body.find("bb0") :]
        written = set(re.findall(r"^\s*(_\d+) = ", code, re.MULTILINE))
        read = set(re.findall(r"(?:copy|move) (_\d+)\b", code))
        found += [f"{name} in {head}" for name in sorted(truths & read - written)]
    return found


if __name__ == "__main__":
    faults = [f"{path}: {fault}" for path in sys.argv[1:] for fault in unassigned(Path(path).read_text())]
    sys.exit("\n".join(faults) or None)
