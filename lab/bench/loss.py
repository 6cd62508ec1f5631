"""The accuracy of the engine's matrix when switches lose packets, from the experiment of `cemon reproduce`."""

import tempfile

from lab.daemon import CEMON
from lab.processes import run


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print(run(CEMON, "reproduce", "--experiment", "accuracy", "--out", folder), end="")
