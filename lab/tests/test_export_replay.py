"""The first minute of UNI1 over bridges that export, with CeMon attached over TCP."""

import os

import pytest

from lab.bench.export import exported_minute

pytestmark = pytest.mark.skipif("CEMON_TEST_DATA" not in os.environ, reason="CEMON_TEST_DATA is not set")


def test_netflow_has_every_five_tuple_and_sflow_every_link(tmp_path):
    found = exported_minute(tmp_path, patch=False)
    assert len(found.sent) > 5000 and found.recorded == found.sent
    assert len(found.links) == 4 and all(link.sampled.total() == link.counter > 0 for link in found.links)
    for link in found.links:
        # A cable drops frames when the machine is busy, and a switch floods those for a host that it has not learned.
        assert link.recorded.total() == pytest.approx(link.counter, rel=0.001)
        assert all(abs(error) <= 5 * deviation for error, deviation in link.errors())
