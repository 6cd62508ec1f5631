import os

import pytest

from lab.browser import chromium
from lab.ovs import open_vswitch


@pytest.fixture
def ovs():
    with open_vswitch() as switch:
        yield switch


@pytest.fixture
def root():
    if os.geteuid() != 0:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("capturing packets and making namespaces need root")


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started
