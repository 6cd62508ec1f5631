import json
import statistics
import sys

import pytest

from lab.processes import run


@pytest.mark.parametrize("version", ["10", "13"])
def test_hosts_on_a_ring_reach_each_other_and_a_flow_reads_right_across_a_failure(root, tmp_path, version):
    result = json.loads(run("unshare", "--net", sys.executable, "-m", "lab.ring", version, tmp_path))
    print(result)
    assert (result["ping_loss"], result["ipv6"], result["large_ping"]) == (0, True, True)
    before, after = result["before"], result["after"]
    assert {tuple(before["path"]), tuple(after["path"])} == {(1, 2, 3), (1, 4, 3)}
    assert before["id"] == after["id"]
    # 20 Mbit/s of 1,400-byte datagrams is 20.6 with their headers. The median forgives a busy machine one stall.
    for phase in (before, after):
        assert [len(links) for links in phase["links"]] == [2] * 5
        for rates in (phase["flow"], *zip(*phase["links"], strict=True)):
            assert statistics.median(rates) == pytest.approx(20e6, rel=0.05)
