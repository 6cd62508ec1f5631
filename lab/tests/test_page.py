"""The live page in Chromium. The daemon is paused, where it has to be, so that the page can be held against the API."""

import re

import pytest
from playwright.sync_api import expect

import lab.daemon
from lab.browser import visit
from lab.daemon import cemon
from lab.frames import host, udp
from lab.ovs import LINE
from lab.processes import wait_for
from lab.routed import take_over

expect.set_options(timeout=15_000)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with lab.daemon.demo(tmp_path_factory.mktemp("demo"), "--idle-timeout", "2s") as daemon:
        yield daemon


@pytest.fixture
def page(browser, demo):
    with visit(browser, f"{demo.address}#/map", demo.address) as opened:
        yield opened


def quantity(text):
    number, prefix = re.match(r"([\d.]+) ([kMG]?)", text).groups()
    return float(number) * 1000 ** " kMG".index(prefix or " ")


def cells(page, table=0):
    rows = page.locator("tbody").nth(table).locator("tr")
    expect(rows.first).to_be_visible()
    return rows.evaluate_all("rows => rows.map(row => [...row.cells].map(cell => cell.textContent))")


def past(demo):
    """A range that is over and written, so that its figures stand still."""
    points = wait_for(lambda: (found := demo.items("cost/history"))[7:] and found, "history")
    return f"from={points[0]['time']}&to={points[6]['time']}"


@pytest.mark.installed
def test_the_map_leads_to_a_link_its_history_and_its_flows_and_on_to_a_flow(page, demo):
    expect(page.locator(".map circle")).to_have_count(11)
    names = {it["dpid"]: it["name"] for it in demo.items("switches")}
    assert sorted(page.locator(".map text").all_text_contents()) == sorted(names.values())
    page.goto(f"{demo.address}#/map?{past(demo)}")
    expect(page.get_by_text("Mean rate")).to_be_visible()
    link = max(demo.items(f"links?{past(demo)}"), key=lambda link: link["bps"])
    key, title = "{dpid}:{port}".format(**link["src"]), " → ".join(names[link[end]["dpid"]] for end in ("src", "dst"))
    first = cells(page)[0]
    largest = "{src_host} → {dst_host}".format(**demo.items(f"traffic?link={key}&{past(demo)}")[0]["key"])
    assert (first[0], first[1], first[3]) == (title, largest, f"{link['utilization']:.1%}")
    assert quantity(first[2]) == pytest.approx(link["bps"], rel=0.05)
    half = page.locator(f'.map a[href$="link={key}"] line').last
    level = sum(link["utilization"] >= share for share in (0.01, 0.2, 0.5, 0.8))
    assert f"--load-{level}" in half.get_attribute("style")

    half.click(force=True)
    expect(page.locator("h1")).to_have_text(title)
    expect(page.locator(".js-plotly-plot .scatterlayer path").first).to_be_attached()
    drawn = page.locator(".js-plotly-plot").evaluate("plot => plot.data[0].y")
    assert drawn == [point["bps"] for point in demo.items(f"links/history?link={key}&{past(demo)}")]

    page.locator("tbody").last.locator("a").first.click()
    expect(page.get_by_text("Match")).to_be_visible()
    [flow] = demo.items(f"flows?state=all&ids={page.url.split('flow=')[1]}")
    assert key in flow["exits"]
    expect(page.locator("dl")).to_contain_text(" → ".join(names[dpid] for dpid in flow["path"]))
    expect(page.locator(".map .chosen circle")).to_have_count(len(flow["path"]))


def test_it_moves_on_its_own_until_it_is_paused(page):
    before = cells(page)
    wait_for(lambda: cells(page) != before, "new figures")
    page.get_by_role("button", name="Pause").click()
    page.wait_for_timeout(700)
    before = cells(page)
    page.wait_for_timeout(2200)
    assert cells(page) == before


def test_filters_are_in_the_address_and_a_bad_one_is_explained(page, demo):
    page.get_by_role("link", name="Flows", exact=True).click()
    page.get_by_label("Source").fill("10.0.1.0/24")
    page.get_by_label("Port").fill("443")
    page.keyboard.press("Enter")
    page.reload()
    expect(page.get_by_label("Port")).to_have_value("443")
    assert all(re.fullmatch(r"\w+ 10\.0\.1\.\d+:\d+ → .*:443", row[0]) for row in cells(page))
    page.get_by_label("Port").fill("https")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text('port: invalid value "https"')


def test_the_matrix_the_sizes_and_the_cost_are_those_of_the_api(page, demo):
    span = past(demo)
    page.goto(f"{demo.address}#/matrix?by=subnet&{span}")
    expect(page.locator(".heatmaplayer image")).to_be_attached()
    pairs = demo.items(f"matrix?group_by=subnet&by=bytes&{span}")
    assert [row[:2] for row in cells(page)] == [[pair["src"], pair["dst"]] for pair in pairs]
    heat = page.locator(".js-plotly-plot").evaluate("plot => plot.data[0].z.flat()")
    assert sum(10**cell for cell in heat if cell) == pytest.approx(sum(pair["bytes"] for pair in pairs))

    page.get_by_role("link", name="Sizes").click()
    expect(page.locator(".barlayer path").first).to_be_attached()
    assert [int(row[1]) for row in cells(page)] == [it["flow_count"] for it in demo.items(f"sizes?{span}")]

    page.get_by_role("link", name="Cost").click()
    expect(page.locator(".legendtext")).to_have_count(5)
    ways, points = ("polling", "tracking", "per_flow", "poll_all", "floor"), demo.items(f"cost/history?{span}")
    expected = [sum(point[way] for point in points) for way in ways]
    assert [quantity(row[1]) for row in cells(page)] == pytest.approx(expected, rel=0.05)


def test_switches_are_listed(page, demo):
    page.get_by_role("link", name="Switches").click()
    expect(page.get_by_text("connected", exact=True)).to_have_count(11)
    assert [row[:2] for row in cells(page)] == [[it["name"], it["dpid"]] for it in demo.items("switches")]


def test_an_anomaly_is_listed_with_its_flows(browser, ovs, tmp_path):
    ovs.build(LINE)
    with lab.daemon.cemon(tmp_path, "--mode", "controller") as daemon:
        take_over(ovs, daemon)
        for first in range(1000, 1200, 20):
            ovs.inject(1, 1, [udp(host(1), host(2), 7, port) for port in range(first, first + 20)])
        [scan] = wait_for(lambda: [it for it in daemon.items("anomalies") if it["kind"] == "scan"], "scan")
        with visit(browser, daemon.address, daemon.address) as page:
            page.get_by_role("link", name="Anomalies").click()
            expect(page.get_by_text("Evidence")).to_be_visible()
            assert [scan["flows"][0]["match"]["ipv4_src"] in row[4] for row in cells(page) if row[0] == "scan"] == [
                True
            ]
            page.get_by_role("link", name=f"From {host(1)}").click()
            expect(page.locator(".chip").last).to_contain_text(f"Sender: {host(1)}")
            assert "from=" in page.url


def test_a_task_is_started_followed_and_ended(page, demo):
    page.get_by_role("link", name="Tasks").click()
    page.get_by_label("Name").fill("by port")
    page.get_by_label("Group by").fill("dst_port")
    page.get_by_role("button", name="Start").click()
    expect(page.get_by_text("tcp_dst=443")).to_be_visible()
    assert [(task["name"], task["group_by"]) for task in demo.items("tasks")] == [("by port", ["dst_port"])]
    page.get_by_role("button", name="End this task").click()
    expect(page.get_by_text("There are no tasks.")).to_be_visible()


def test_it_works_by_keyboard_and_in_the_dark(page):
    cells(page)
    for _ in range(25):
        page.keyboard.press("Tab")
        if "link=" in (chosen := page.evaluate("document.activeElement.getAttribute('href') ?? ''")):
            break
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_be_focused()
    assert page.url.endswith(chosen)
    background = lambda: page.evaluate("getComputedStyle(document.body).backgroundColor")
    light = background()
    page.emulate_media(color_scheme="dark")
    assert background() != light
    page.get_by_role("button", name="Light or dark").press("Enter")
    assert background() == light


def test_without_a_switch_it_says_how_to_attach_one_and_then_that_the_daemon_is_gone(browser, tmp_path):
    (tmp_path / "token").write_text("0123456789abcdef\n")
    with cemon(tmp_path, "--token-file", tmp_path / "token") as daemon, visit(browser, *[daemon.address] * 2) as page:
        page.get_by_label("token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text("not the daemon's token")
        page.get_by_label("token").fill("0123456789abcdef")
        page.keyboard.press("Enter")
        expect(page.locator("pre")).to_contain_text(f'target="tcp:127.0.0.1:{daemon.port}"\' type=service')
        daemon.process.terminate()
        expect(page.get_by_role("alert")).to_contain_text("does not answer")
