"""The page of `cemon reproduce` in a browser, and the simulator against real Open vSwitch."""

import random

import pytest

from lab import trace
from lab.agreement import polling_bytes
from lab.browser import visit
from lab.daemon import CEMON
from lab.frames import host, udp
from lab.processes import run


def traffic():
    """400 flows that start over 8 s, and send up to five packets each."""
    chance, packets = random.Random(6), []
    for port in range(400):
        src, dst = (host(number // 4, number % 4 + 1) for number in chance.sample(range(44), 2))
        times = [port / 50 + later for later in [0, *(chance.uniform(0, 5) for _ in range(chance.randrange(5)))]]
        packets += [trace.parse(time, udp(src, dst, 1000 + port), 100) for time in times]
    return sorted(packets)


def test_the_simulator_spends_what_open_vswitch_does(ovs, tmp_path):
    real, simulated = polling_bytes(ovs, tmp_path, traffic(), "per-flow")
    assert simulated == pytest.approx(real, rel=0.05)


@pytest.mark.parametrize("has_trace", [False, True])
def test_the_page_draws_every_plot_without_a_network_and_names_its_traffic(browser, tmp_path, has_trace):
    flags = ["--trace", trace.write(tmp_path / "<b>x.pcap", traffic())] if has_trace else []
    run(CEMON, "reproduce", "--small", "--seeds", 2, "--out", tmp_path, *flags)
    address = (tmp_path / "index.html").as_uri()
    with visit(browser, address, home=address) as page:
        page.wait_for_function("document.querySelectorAll('.plots .ytitle').length == 36")
        assert ("the capture <b>x.pcap" if has_trace else "is generated") in page.inner_text("strong")
        assert page.locator("section").count() == 12
        assert "1776 and 1072" in page.inner_text("table")
        legend = page.locator("#out-of-band .legend").first.text_content()
        assert all(name in legend for name in ("per-flow", "poll-all", "mcps", "best", "floor"))
