"""Estimates, advice, and the two lists of a pipeline's tables, in Chromium."""

from playwright.sync_api import expect

from lab.bridges import plain
from lab.browser import visit
from lab.daemon import CEMON, cemon
from lab.exporters import attach
from lab.faucet import faucet
from lab.hosts import Ledger, announce, on_port
from lab.processes import free_port, run
from lab.traffic import talk, watching

expect.set_options(timeout=15_000)


def test_explore_gives_the_command_for_unknown_ports_and_then_marks_the_estimates(ovs, tmp_path, browser):
    hosts = plain(ovs)
    with watching(tmp_path, ovs, "--collect", free_port()) as daemon:
        announce(hosts.values())
        talk([(hosts[1, 1], hosts[3, 1])])
        with visit(browser, f"{daemon.address}#/explore?group_by=src_host,dst_port", daemon.address) as page:
            expect(page.locator(".advice")).to_contain_text("of these bytes is unknown, since the flow cache")
            page.screenshot(path=tmp_path / "advice.png", full_page=True)
            run("sh", "-c", page.locator(".advice pre").first.inner_text(), env=ovs.env)
            for port, count in ((443, 3000), (53, 1000)):
                Ledger().send(hosts[1, 2], hosts[3, 2], count, 1000, (5, port))
            expect(page.locator(".advice")).to_have_count(0)
            expect(page.locator(".groups tbody tr", has_text="443")).to_contain_text("≈ ")
            expect(page.locator(".groups tbody tr", has_text=hosts[1, 1].name).first).not_to_contain_text("≈")
            expect(page.locator(".groups")).to_contain_text("≈ marks an estimate from samples.")
            page.screenshot(path=tmp_path / "estimates.png", full_page=True)
        lines = run(CEMON, "traffic", "--http", daemon.http, "--group-by", "dst_port", "--csv").splitlines()
        assert lines[0] == "dst_port,bytes,packets,bps,sampled" and lines[1].endswith(",true")


def test_beside_faucet_a_link_lists_its_senders_and_its_receivers(ovs, tmp_path, browser):
    with faucet(ovs, tmp_path) as configuration, cemon(tmp_path, "--topology", configuration) as daemon:
        attach(ovs, daemon)
        pairs = [(on_port(ovs, 1, 1), on_port(ovs, 3, 2)), (on_port(ovs, 1, 2), on_port(ovs, 2, 1))]
        talk(pairs)
        with visit(browser, f"{daemon.address}#/map?link={ovs.place('s1p102')}&from=-5m", daemon.address) as page:
            for side, title in enumerate(("Sender", "Receiver")):
                for pair in pairs:
                    expect(page.locator("table", has_text=title)).to_contain_text(pair[side].mac)
            page.screenshot(path=tmp_path / "faucet.png", full_page=True)
        assert pairs[0][0].mac in run(CEMON, "top", "--http", daemon.http, "--by", "bytes")
