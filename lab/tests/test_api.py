"""The HTTP API and the commands that use it, on the demo."""

import json
import urllib.error

import pytest

from lab.daemon import CEMON, Daemon
from lab.processes import background, free_port, run, wait_for


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    http, log = free_port(), tmp_path_factory.mktemp("demo") / "demo.log"
    with background([CEMON, "demo", "--http", f"127.0.0.1:{http}"], log) as process:
        daemon = Daemon(process, 0, http, log)
        wait_for(lambda: daemon.is_up() and daemon.get("cost")["rounds"] >= 3, "three rounds")
        yield daemon
    assert process.returncode == 0


def test_the_demo_has_abilene_with_traffic_on_it(demo):
    links = demo.items("links")
    assert (len(demo.items("switches")), len(links)) == (11, 28)
    assert max(link["utilization"] for link in links) == max(link["bps"] for link in links) / 20e6 > 0
    assert sum(request["flow_count"] for request in demo.items("plan")) > 20
    assert f"http://127.0.0.1:{demo.http}/" in demo.log.read_text()


@pytest.mark.parametrize(("route", "key"), [("switches", "dpid"), ("links", "src"), ("flows", "id")])
def test_pages_follow_each_other(demo, route, key):
    first = demo.get(f"{route}?limit=4")
    second = demo.get(f"{route}?limit=4&cursor={first['next']}")
    assert [item[key] for item in first["items"] + second["items"]] == [item[key] for item in demo.items(route)[:8]]


@pytest.mark.parametrize(
    "route", ["flows?state=new", "flows?limit=10001", "links?limit=0", "flows?cursor=x", "top?by=y"]
)
def test_a_bad_query_is_refused_with_its_cause(demo, route):
    with pytest.raises(urllib.error.HTTPError) as refusal:
        demo.get(route)
    assert refusal.value.code == 400
    assert route.split("?")[1].split("=")[0] in json.load(refusal.value)["error"]


def test_top_lists_the_largest_flows_first(demo):
    flows = json.loads(run(CEMON, "top", "--http", demo.http, "--by", "bytes", "--json"))["items"]
    sizes = [flow["bytes"] for flow in flows]
    assert (len(sizes), sizes) == (10, sorted(sizes, reverse=True))
    assert "11 of 11 switches connected" in run(CEMON, "top", "--http", demo.http)


def test_promtool_passes_the_metrics(demo):
    metrics = demo.text("/metrics")
    run("promtool", "check", "metrics", stdin=metrics)
    assert metrics.count("\ncemon_link_bytes_total{") == 28
