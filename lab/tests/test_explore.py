"""Explore, a host's view and search, in Chromium."""

import csv
import io
import time
from datetime import datetime
from urllib.parse import parse_qsl

import pytest
from playwright.sync_api import expect

import lab.daemon
from lab.bridges import plain
from lab.browser import visit
from lab.hosts import Ledger, announce
from lab.traffic import settle, watching

expect.set_options(timeout=15_000)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with lab.daemon.demo(tmp_path_factory.mktemp("demo")) as daemon:
        yield daemon


@pytest.fixture
def page(browser, demo):
    with visit(browser, demo.address, demo.address) as opened:
        yield opened


def address(page):
    return dict(parse_qsl(page.url.partition("?")[2]))


def first_row(page):
    return page.locator(".groups tbody tr").first


def drag_over_peak(page):
    """Drags across the part of the chart that is more than half as high as its top."""
    expect(page.locator(".scatterlayer path").first).to_be_attached()
    x, layers = page.locator(".js-plotly-plot").evaluate("plot => [plot.data[0].x, plot.data.map(it => it.y)]")
    heights, times = list(map(sum, zip(*layers, strict=True))), [datetime.fromisoformat(it).timestamp() for it in x]
    peak = [at for at, height in enumerate(heights) if height > max(heights) / 2]
    box = page.locator(".nsewdrag").bounding_box()
    place = lambda at: box["x"] + box["width"] * (times[at] - times[0]) / (times[-1] - times[0])
    page.mouse.move(place(peak[0]), box["y"] + 50)
    page.mouse.down()
    page.mouse.move(place(peak[-1] + 1), box["y"] + 50, steps=5)
    page.mouse.up()
    page.wait_for_url(lambda url: "to=" in url)


def test_a_peak_on_a_link_of_plain_bridges_leads_to_the_host_behind_it(browser, ovs, tmp_path):
    hosts, ledger = plain(ovs), Ledger()
    (tmp_path / "cemon.toml").write_text('[names]\n"0x1:2" = "nightly-backup"')
    announce(hosts.values())
    with watching(tmp_path, ovs, "--config", tmp_path / "cemon.toml") as daemon:
        # The steady host sends more in all, and the other more at the peak.
        for turn in range(48):
            ledger.send(hosts[1, 1], hosts[3, 1], 20, 1000)
            if turn in range(20, 28):
                ledger.send(hosts[1, 2], hosts[3, 2], 100, 1000)
            time.sleep(0.4)
        settle()
        with visit(browser, daemon.address, daemon.address) as page:
            expect(page.locator("h1")).to_have_text("Explore")
            page.goto(f"{daemon.address}#/map?range=15m")
            page.locator("tbody").first.get_by_role("link", name="s1 → s2").click()
            page.get_by_role("link", name="Who fills it").click()
            expect(first_row(page)).to_contain_text(hosts[1, 1].name)
            drag_over_peak(page)
            expect(first_row(page)).to_contain_text("nightly-backup")
            assert address(page)["link"] == f"{1:016x}:102"
            page.get_by_role("link", name="About nightly-backup").click()
            expect(page.locator("dl")).to_contain_text("s1, port 2 (s1p2)")
            expect(page.locator("dl")).to_contain_text(hosts[1, 2].mac)
            expect(first_row(page)).to_contain_text(hosts[3, 2].name)


def test_the_demo_opens_on_its_incident_and_a_row_filters(page, demo):
    expect(first_row(page)).to_contain_text("db-1")
    page.get_by_role("link", name="Alert at").last.click()
    alert = demo.items("alerts")[-1]
    expect(page.locator(".chip").last).to_contain_text("Link: ")
    assert address(page)["link"] == alert["filter"]["link"] and int(address(page)["from"]) < alert["started"]
    first_row(page).locator("td").last.click()
    expect(page.locator("th").nth(1)).to_have_text("Protocol")
    page.reload()
    expect(first_row(page)).to_contain_text("873")
    assert [address(page)[side] for side in ("src_host", "dst_host")] == list(alert["talkers"][0].values())[:2]
    page.get_by_role("link", name="Remove db-1").click()
    page.wait_for_url(lambda url: "src_host=" not in url)


def test_the_chart_the_sankey_and_the_csv_have_the_figures_of_the_api(page, demo):
    end = int(time.time()) // 60 * 60 - 60
    span = f"from={end - 600}&to={end}"
    page.goto(f"{demo.address}#/explore?{span}&group_by=src_host")
    page.get_by_label("Add a dimension").select_option("dst_port")
    expect(page.locator("th").nth(2)).to_have_text("Destination port")
    page.get_by_label("Filter by").select_option("protocol")
    page.get_by_label("Value of the filter").fill("tcp")
    page.keyboard.press("Enter")
    expect(page.locator(".chip").last).to_contain_text("Protocol: tcp")
    expect(page.locator(".scatterlayer .trace")).to_have_count(11)
    route = f"traffic?{span}&group_by=src_host,dst_port&protocol=tcp"
    items = demo.items(route)
    x, layers = page.locator(".js-plotly-plot").evaluate("plot => [plot.data[0].x, plot.data.map(it => it.y)]")
    times = [datetime.fromisoformat(it).timestamp() for it in x]
    areas = [sum(y[at] * (times[at + 1] - times[at]) for at in range(len(x) - 1)) / 8 for y in layers]
    assert [areas[0], sum(areas)] == pytest.approx([items[0]["bytes"], demo.get(route)["bytes"]], rel=0.01)

    page.get_by_role("link", name="Sankey").click()
    expect(page.locator(".sankey-link")).to_have_count(25)
    assert page.locator(".js-plotly-plot").evaluate("plot => plot.data[0].link.value") == [
        it["bytes"] for it in items[:25]
    ]
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    rows = list(csv.DictReader(io.StringIO(download.value.path().read_text())))
    due = [(it["key"]["src_host"], str(it["key"]["dst_port"]), str(it["bytes"])) for it in items]
    assert len(rows) > 100 and [(row["src_host"], row["dst_port"], row["bytes"]) for row in rows] == due


@pytest.mark.parametrize(
    ("text", "link", "heading"),
    [
        ("DB-1", "db-1", "db-1"),
        ("10.0.0.3", "db-1", "db-1"),
        ("chica", "Chicago", "Chicago"),
        ("chicago:5", "out", "Explore"),
    ],
)
def test_search_finds_hosts_ports_and_switches(page, text, link, heading):
    page.get_by_role("searchbox").fill(text)
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_contain_text("Search for")
    page.get_by_role("link", name=link, exact=True).first.click()
    expect(page.locator("h1").first).to_have_text(heading)


def test_on_a_phone_no_view_is_wider_than_the_screen(page, demo):
    page.set_viewport_size({"width": 390, "height": 800})
    views = ["explore", "explore?chart=sankey&link=0x1:5", "host?name=db-1", "search?q=1", "alerts", "map", "flows"]
    for view in [*views, "matrix", "switches", "cost", f"explore?from={int(time.time()) - 600}"]:
        page.goto(f"{demo.address}#/{view}")
        page.reload()
        expect(page.locator("main table").first).to_be_visible()
        page.wait_for_timeout(500)
        assert page.evaluate("document.documentElement.scrollWidth") <= 390, view
