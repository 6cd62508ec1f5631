"""What a release has offered stays. With CEMON_PROMISE=1, what is new is added to `lab/released`; nothing is taken out."""

import json
import os
import shutil

import pytest

from lab import interface
from lab.bridges import plain
from lab.busy import link_file, steady_switch
from lab.daemon import CEMON, cemon
from lab.processes import ROOT, free_port, run, wait_for
from lab.traffic import talk, watching

RELEASED = ROOT / "lab/released"
KINDS = ("flows", "links", "matrix", "anomalies", "reports", "cost")


def check(name, lines):
    path, offered = RELEASED / f"{name}.txt", set(lines)
    promised = set(path.read_text().splitlines())
    assert sorted(promised - offered) == [], "these were released, and must stay"
    if os.environ.get("CEMON_PROMISE"):
        path.write_text("".join(f"{line}\n" for line in sorted(offered)))
    else:
        assert sorted(offered - promised) == [], "these are new; if users need them for ever, set CEMON_PROMISE=1"


def test_the_command_line():
    check("command-line", interface.command_line())


def test_the_configuration(tmp_path):
    check("configuration", interface.configuration(tmp_path))


def test_the_libraries():
    check("libraries", interface.libraries())


def test_the_routes_and_the_metrics(ovs, tmp_path):
    hosts = plain(ovs)
    with watching(tmp_path, ovs) as daemon:
        talk([(hosts[1, 1], hosts[3, 1])])
        of_ovs = list(interface.metrics(daemon))
    unused = f"127.0.0.1:{free_port()}"
    (tmp_path / "cemon.toml").write_text('flow_metrics = 1\n[[links]]\na = "0x1"\nb = "0x2"\ncapacity = "1G"')
    flags = ["--config", tmp_path / "cemon.toml", "--ipfix", unused, "--nats", unused, "--gauge-metrics"]
    flags += ["--collect", free_port()]
    with cemon(tmp_path, "--topology", link_file(tmp_path), *flags) as daemon:
        steady_switch(1, 0).connect(daemon.port)
        wait_for(lambda: daemon.items("flows") and daemon.items("links")[0]["utilization"], "readings")
        check("routes", interface.routes(daemon))
        check("metrics", [*of_ovs, *interface.metrics(daemon)])


def test_what_commands_print(tmp_path):
    paper = ["--topology", ROOT / "examples/paper/links.csv", "--flows", ROOT / "examples/paper/flows.csv"]
    commands = [
        ["plan", *paper, "--costs", "1.3"],
        ["simulate", "--duration", "2s", "--scheme", "best"],
        ["reproduce", "--out", tmp_path, "--experiment", "1"],
    ]
    lines = [line for it in commands for line in interface.fields(run(CEMON, *it, "--json"), it[0])]
    with cemon(tmp_path, "--data-dir", tmp_path / "data") as daemon:
        lines += interface.fields(run(CEMON, "top", "--http", daemon.http, "--json"), "top")
        lines += interface.fields(run(CEMON, "traffic", "--http", daemon.http, "--json"), "traffic")
    for kind in KINDS:
        header = run(CEMON, "export", kind, "--data-dir", tmp_path / "data").splitlines()[0]
        lines += (f"export {kind} {place} {name}" for place, name in enumerate(header.split(",")))
    check("outputs", lines)


def holds(found, stored):
    """A later release may add fields."""
    if isinstance(stored, dict):
        return all(holds(found[key], value) for key, value in stored.items() if key != "age")
    if isinstance(stored, list):
        return len(found) == len(stored) and all(map(holds, found, stored))
    return found == stored


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_stored_history_opens_whole(tmp_path, number):
    """Seconds and minutes have aged out of it by now, as they should."""
    stored = json.loads((RELEASED / f"history-{number}.json").read_text())
    shutil.copy(RELEASED / f"history-{number}.db", tmp_path / "cemon.db")
    with cemon(tmp_path, "--data-dir", tmp_path, "--retention", "100years") as daemon:
        assert holds(daemon.items("tasks"), stored["tasks"])
        assert [it["bytes"] for it in daemon.items("flows?state=ended")] == [it["bytes"] for it in stored["flows"]]
        for route, items in stored.get("routes", {}).items():
            assert items and holds(daemon.items(route), items), route
    for kind in KINDS:
        lines = run(CEMON, "export", kind, "--data-dir", tmp_path, "--step", "1h", *stored["range"], "--json")
        assert stored[kind] and holds([json.loads(line) for line in lines.splitlines()], stored[kind]), kind


def test_a_stored_history_keeps_the_traffic_of_tables_records_and_samples(tmp_path):
    shutil.copy(RELEASED / "history-2-sources.db", tmp_path / "cemon.db")
    with cemon(tmp_path, "--data-dir", tmp_path, "--retention", "100years") as daemon:
        for route, items in json.loads((RELEASED / "history-2-sources.json").read_text()).items():
            assert items and holds(daemon.items(route), items), route


@pytest.mark.parametrize("number", [1, 2])
def test_the_series_of_an_earlier_format_are_exported_without_a_migration(tmp_path, number):
    stored = json.loads((RELEASED / f"history-{number}.json").read_text())
    shutil.copy(RELEASED / f"history-{number}.db", tmp_path / "cemon.db")
    for kind in ("links", "matrix"):
        lines = run(CEMON, "export", kind, "--data-dir", tmp_path, "--step", "1h", *stored["range"], "--json")
        assert stored[kind] and holds([json.loads(line) for line in lines.splitlines()], stored[kind]), kind


def test_a_history_of_format_1_is_exported_as_it_is_and_has_no_traffic(tmp_path):
    stored = json.loads((RELEASED / "history-1.json").read_text())
    shutil.copy(RELEASED / "history-1.db", tmp_path / "cemon.db")
    lines = run(CEMON, "export", "flows", "--data-dir", tmp_path, *stored["range"], "--json")
    assert holds([json.loads(line) for line in lines.splitlines()], stored["flows"])
    assert (tmp_path / "cemon.db").read_bytes() == (RELEASED / "history-1.db").read_bytes()
    with cemon(tmp_path, "--data-dir", tmp_path, "--retention", "100years") as daemon:
        start = stored["flows"][0]["started"]
        answer = daemon.get(f"traffic?from={start}&to={start + 10}")
        assert answer["partial"] and answer["items"] == []
