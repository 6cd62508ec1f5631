"""The HTTP API and the commands that use it, on the demo."""

import http.client
import itertools
import json
import urllib.error

import pytest

import lab.daemon
from lab.daemon import CEMON
from lab.processes import run, wait_for


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with lab.daemon.demo(tmp_path_factory.mktemp("demo")) as daemon:
        yield daemon


def test_the_demo_has_abilene_with_traffic_on_it(demo):
    links = demo.items("links")
    assert (len(demo.items("switches")), len(links)) == (11, 28)
    assert max(link["utilization"] for link in links) == max(link["bps"] for link in links) / 40e6 > 0
    assert sum(request["flow_count"] for request in demo.items("plan")) > 20
    assert f"http://127.0.0.1:{demo.http}/" in demo.log.read_text()


@pytest.mark.parametrize(("route", "key"), [("switches", "dpid"), ("links", "src"), ("flows", "id")])
def test_pages_follow_each_other(demo, route, key):
    first = demo.get(f"{route}?limit=4")
    second = demo.get(f"{route}?limit=4&cursor={first['next']}")
    assert [item[key] for item in first["items"] + second["items"]] == [item[key] for item in demo.items(route)[:8]]


@pytest.mark.parametrize(
    "route",
    [
        "flows?state=new",
        "flows?limit=10001",
        "links?limit=0",
        "flows?cursor=x",
        "top?by=y",
        "flows?subnet=10.0.0",
        "top?link=s1",
        "matrix?prefix=8",
        "flows?dpid=0x1",
        "switches?dpid=0x1",
        "rules?group=cookie",
        "flows/1/loss?window=0",
    ],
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


def refusal(daemon, route, method, body=None):
    with pytest.raises(urllib.error.HTTPError) as refused:
        daemon.text(f"/api/v1/{route}", method, body)
    return refused.value.code, json.load(refused.value)["error"]


@pytest.mark.parametrize(
    ("body", "word"),
    [
        ({"select": {"sbnet": "10.0.0.0/8"}}, "sbnet"),
        ({"select": {"port": 70000}}, "70000"),
        ({"select": {"ids": []}}, "ids"),
        ({"tuner": "swt", "rate": "1k"}, "rate"),
        ({"tuner": "best"}, "flowsense"),
        ({"interval": "1ms"}, "interval"),
        ({"operation": "max", "k": 3}, "top"),
        ({"group_by": ["src/200"]}, "src/200"),
        ([], "object"),
    ],
)
def test_a_bad_task_is_refused_with_its_cause(demo, body, word):
    code, cause = refusal(demo, "tasks", "POST", body)
    assert (code, word in cause, demo.items("tasks")) == (400, True, [])


def test_a_task_is_listed_fetched_streamed_and_deleted(demo):
    made = demo.post("tasks", {"name": "big", "operation": "top", "k": 3, "group_by": ["src/24"], "interval": "300ms"})
    route = f"tasks/{made['id']}"
    assert [task["name"] for task in demo.items("tasks")] == ["big"]
    wait_for(lambda: (demo.get(route)["latest"] or {}).get("number", 0) >= 3, "reports")
    connection = http.client.HTTPConnection("127.0.0.1", demo.http, timeout=10)
    connection.request("GET", f"/api/v1/{route}/stream", headers={"Last-Event-ID": "1"})
    events = (json.loads(line[5:]) for line in connection.getresponse() if line.startswith(b"data:"))
    streamed = list(itertools.islice(events, 6))
    assert streamed == demo.get(f"{route}/reports?cursor=1&limit=6")["items"]
    assert [report["number"] for report in streamed] == [2, 3, 4, 5, 6, 7]
    assert {len(report["rows"]) for report in streamed} == {3}
    assert streamed[0]["rows"][0]["group"]["ipv4_src"].endswith(".0/24")
    demo.text(f"/api/v1/{route}", "DELETE")
    assert len(list(events)) < 10
    assert (refusal(demo, route, "GET")[0], refusal(demo, route, "DELETE")[0]) == (404, 404)


def test_lists_of_flows_take_a_selection(demo):
    link = max(demo.items("links"), key=lambda link: link["bytes"])
    found = demo.items(f"flows?state=all&protocol=tcp&link={link['src']['dpid']}:{link['src']['port']}")
    ends = link["src"]["dpid"] + link["dst"]["dpid"]
    assert found
    assert all(ends in "".join(flow["path"]) and flow["match"]["ip_proto"] == 6 for flow in found)
    assert min(flow["bytes"] for flow in demo.items("top?by=bytes&min=5000")) >= 5000
