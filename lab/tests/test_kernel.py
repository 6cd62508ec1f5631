import sys
from pathlib import Path

from lab.guest import in_guest


def test_the_kernel_datapath_in_a_guest():
    tests = Path(__file__).with_name("kernel_datapath.py")
    assert in_guest(sys.executable, "-m", "pytest", "-v", "--color=no", "--tb=short", tests) == 0
