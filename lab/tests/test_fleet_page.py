"""The map of 1,000 machines. No such cluster fits on one machine, so the browser is given the lists that it would get."""

from urllib.parse import parse_qs, urlsplit

from playwright.sync_api import expect

from lab.browser import visit
from lab.daemon import cemon

MACHINES, TUNNELS = 1000, 20
expect.set_options(timeout=30_000)


def end(machine, peer):
    return {"dpid": f"{machine + 1:016x}", "port": peer + 1}


def rate(a, b):
    """The pairs of the first machines are the busiest, and no two are alike."""
    return 1e9 / (1 + min(a, b) + abs(a - b) ** 2 / 7)


def peers(machine):
    return [(machine + step) % MACHINES for step in range(-TUNNELS // 2, TUNNELS // 2 + 1) if step]


def answer(route, instance):
    machines = [int(instance[2:])] if instance else range(MACHINES)
    if route == "switches":
        common = {"name": "br-int", "connected": True, "stale": False, "rules": 1, "ports": [], "faults": {}}
        return [{"dpid": end(n, 0)["dpid"], "instance": f"hv{n}"} | common for n in machines]
    if route == "links":
        common = {"bytes": 1, "capacity": None, "utilization": None, "age": 0}
        pairs = ((a, b) for a in machines for b in peers(a) if not instance)
        return [{"src": end(a, b), "dst": end(b, a), "bps": rate(a, b)} | common for a, b in pairs]
    load = lambda a, b: dict.fromkeys(("sent", "received"), {"bytes": 1, "bps": rate(a, b)})
    common = {"name": "ovn", "kind": "tunnel", "up": True, "age": 0}
    return [end(a, b) | load(a, b) | common | {"peer": f"hv{b}"} for a in machines for b in peers(a)]


def test_the_map_groups_by_machine_and_has_only_the_busiest_tunnels_until_one_is_opened(browser, tmp_path):
    asked = set()

    def serve(request):
        parts = urlsplit(request.request.url)
        route, [instance] = parts.path.rsplit("/", 1)[1], parse_qs(parts.query).get("instance", [None])
        asked.add((route, instance))
        if route == "status":
            cluster = {"instance": "head", "instances": [], "partial": None, "missing": ["lost"], "divided": True}
            request.fulfill(json=daemon.get("status") | {"cluster": cluster})
        elif route in ("switches", "links", "edges"):
            request.fulfill(json={"items": answer(route, instance), "next": None})
        else:
            request.continue_()

    with cemon(tmp_path) as daemon, visit(browser, "about:blank", daemon.address) as page:
        page.route("**/api/v1/*", serve)
        page.goto(f"{daemon.address}#/map")
        expect(page.locator(".map .reach")).to_have_count(80)
        busiest = sorted(((a, b) for a in range(MACHINES) for b in peers(a) if a < b), key=lambda it: -rate(*it))[:40]
        drawn = {f"hv{n}" for pair in busiest for n in pair}
        assert set(page.locator(".map text").all_text_contents()) == drawn | {"lost"}
        expect(page.locator(".legend").first).to_contain_text(f"not drawn: {MACHINES - len(drawn)} machines")
        expect(page.locator(".map .machine.away")).to_have_count(1)
        page.screenshot(path=tmp_path / "grouped.png")
        page.locator('.map a[href$="machine=hv3"] rect').click()
        expect(page.locator(".map text").filter(has_text="(tunnel)")).to_have_count(TUNNELS)
        expect(page.locator("h1")).to_have_text("Busiest links of hv3")
        page.screenshot(path=tmp_path / "opened.png")
        assert ("edges", "hv3") in asked and ("edges", None) not in asked
