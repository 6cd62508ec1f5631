"""Several instances as one monitor, with real NATS servers and Open vSwitch."""

import re
import subprocess
import time

import pytest

from lab.certificates import issue
from lab.cluster import SITES, SWITCHES, ages, trial
from lab.credentials import operator
from lab.daemon import CEMON, cemon
from lab.nats import is_whole, nats, planner, view
from lab.ovs import link_port
from lab.processes import run, wait_for
from lab.scripted import Rule, Switch


@pytest.mark.parametrize("mode", ["observer", "controller"])
def test_totals_stay_exact_through_a_frozen_planner_lost_servers_and_a_killed_instance(ovs, tmp_path, mode):
    with trial(tmp_path, ovs, mode) as it:
        shares = {one["name"]: [int(dpid, 16) for dpid in one["switches"]] for one in view(it.daemons[0])["instances"]}
        assert shares == {"at1": [1, 2, 9], "at4": [3, 4, 5], "at7": [6, 7, 8]}
        it.check_totals()
        it.freeze_planner()
        it.check_totals()
        it.kill_server()
        it.stop_servers()
        time.sleep(3)
        fresh = {flow["match"]["udp_src"] for one in it.daemons for flow in one.items("flows") if flow["age"] < 2}
        assert fresh == set(it.traffic.paths)
        for daemon in it.daemons:
            assert 0 < sum(age < 2 for age in ages(daemon)) < len(it.traffic.paths)
            assert all(flow["bps"] is None for flow in daemon.items("flows") if flow["age"] > 4)
            assert "\ncemon_cluster_partial 1" in daemon.text("/metrics")
        assert "This view is partial: NATS" in run(CEMON, "top", "--http", it.daemons[0].http)
        it.restart_servers()
        it.check_totals()
        it.kill_planner()
        it.check_totals()
        assert not any("counter_fell" in daemon.faults() for daemon in it.daemons)


def test_one_instance_routes_and_the_others_follow_its_reroutes_and_take_its_place(ovs, tmp_path):
    def is_routed_by(leader, port):
        spent = lambda: [daemon.get("cost")["purposes"]["routing"]["sent_bytes"] for daemon in it.daemons]
        before = spent()
        with it.traffic.lock:
            it.traffic.start(port, [2, 6])
        return [new > old for old, new in zip(before, spent(), strict=True)] == [one is leader for one in it.daemons]

    with trial(tmp_path, ovs, "controller") as it:
        first = planner(it.daemons)
        assert is_routed_by(first, 1)
        it.freeze_planner()
        assert planner(it.daemons) is not first and is_routed_by(planner(it.daemons), 2)
        roles = lambda: re.findall(r"master|slave|other", ovs.vsctl("--bare", "--columns=role", "list", "controller"))
        wait_for(lambda: sorted(roles()) == ["master"] * SWITCHES + ["slave"] * SWITCHES * 2, "roles")
        with it.traffic.lock:
            ovs.vsctl("del-port", f"s2p{link_port(3)}", "--", "del-port", f"s3p{link_port(2)}")
            paths = lambda daemon: {flow["match"]["udp_src"]: flow["path"] for flow in daemon.items("flows")}
            wait_for(lambda: all(len(paths(daemon)[1003]) == SWITCHES for daemon in it.daemons), "detour")
            wait_for(lambda: paths(it.daemons[0]) == paths(it.daemons[1]) == paths(it.daemons[2]), "equal paths")
        time.sleep(3)
        it.check_totals()


def test_three_instances_spend_what_the_planner_predicts(ovs, tmp_path):
    with trial(tmp_path, ovs, "observer", each=10) as it:
        time.sleep(8)
        assert it.polling() == pytest.approx(it.predicted(tmp_path, SITES), rel=0.15)
        assert it.predicted(tmp_path, SITES) < 0.6 * it.predicted(tmp_path, SITES[:1])


def test_it_joins_with_a_password_over_tls_and_says_why_when_it_cannot(tmp_path):
    cert, key, ca = issue(tmp_path, "ca", "server", "subjectAltName=IP:127.0.0.1")
    issue(tmp_path, "ca", "client")
    issue(tmp_path, "other", "stranger")
    guard = f'tls {{ cert_file: "{cert}", key_file: "{key}", ca_file: "{ca}", verify: true }}\n'
    (tmp_path / "right").write_text("open sesame\n")
    (tmp_path / "wrong").write_text("open barley\n")
    with nats(tmp_path, 1, guard + 'authorization { user: monitor, password: "open sesame" }') as servers:
        for password, authority, fault in (("right", "ca", None), ("wrong", "ca", "auth"), ("right", "other", "cert")):
            keys = f'user = "monitor"\npassword_file = "{password}"\nca = "{authority}.pem"\n'
            (tmp_path / "cemon.toml").write_text(f'[cluster]\n{keys}cert = "client.pem"\nkey = "client.key"')
            with cemon(tmp_path, "--config", tmp_path / "cemon.toml", *servers.flags()) as daemon:
                Switch(1, Rule(1, size=5, packets=1)).connect(daemon.port)
                wait_for(lambda f=fault: f in view(daemon)["partial"] if f else is_whole([daemon], 1), "verdict")
                wait_for(lambda: [flow["bytes"] for flow in daemon.items("flows")] == [5], "reading")
        assert "open " not in daemon.log.read_text()


def check_login(folder, settings, key):
    """The file `right` lets an instance in, and `wrong` does not."""
    with nats(folder, 1, settings) as servers:
        for name in ("right", "wrong"):
            (folder / "cemon.toml").write_text(f'[cluster]\n{key} = "{name}"')
            with cemon(folder, "--config", folder / "cemon.toml", *servers.flags()) as daemon:
                if name == "right":
                    wait_for(lambda: is_whole([daemon], 0), "cluster")
                else:
                    wait_for(lambda: "auth" in view(daemon)["partial"], "refusal")
    return daemon.log.read_text()


def test_it_joins_with_a_token(tmp_path):
    (tmp_path / "right").write_text("open-sesame\n")
    (tmp_path / "wrong").write_text("open-barley\n")
    assert "open-" not in check_login(tmp_path, 'authorization { token: "open-sesame" }', "token_file")


def test_it_joins_with_a_credentials_file_even_one_saved_on_windows(tmp_path):
    settings, right = operator(tmp_path)
    (tmp_path / "right").write_text(right, encoding="utf-8-sig", newline="\r\n")
    (tmp_path / "wrong").write_text(operator(tmp_path)[1])
    assert re.search(r"SU\w{56}", right)[0] not in check_login(tmp_path, settings, "credentials")


def test_an_instance_with_other_settings_polls_alone_and_a_clean_stop_hands_the_lease_on(tmp_path):
    with nats(tmp_path, 1) as servers, cemon(tmp_path, *servers.flags()) as first:
        wait_for(lambda: is_whole([first], 0), "cluster")
        with cemon(tmp_path, *servers.flags(), "--interval", "2s") as odd:
            wait_for(lambda: "not the planner's" in (view(odd)["partial"] or ""), "complaint")
            first.process.terminate()
            wait_for(lambda: is_whole([odd], 0), "new planner")
            assert first.process.wait(10) == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('instance = "a"', "needs a server"),
        ('nats = ["nats://me:secret@127.0.0.1"]', "has a user in it"),
        (f'nets = ["nats://me:secret{"x" * 60}@127.0.0.1"]', "unknown field"),
        ('nats = ["http://127.0.0.1"]', "is no NATS server"),
        ('nats = ["127.0.0.1"]\nname = "a.b"', "letters, digits and hyphens"),
        ('nats = ["127.0.0.1"]\nuser = "me"', "go together"),
        ('nats = ["127.0.0.1"]\ncredentials = "cemon.toml"', "cemon.toml"),
    ],
)
def test_bad_keys_are_refused(tmp_path, keys, message):
    (tmp_path / "cemon.toml").write_text(f"[cluster]\n{keys}")
    done = subprocess.run([CEMON, "config", "check", tmp_path / "cemon.toml"], capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr and "secret" not in done.stderr
