"""A network that is too large to be shown, planned or saved at once. The load generator plays its switches."""

import time

from lab.daemon import cemon
from lab.load import generating
from lab.processes import free_port, wait_for

SWITCHES, FLOWS = 200, 70_000


def total(daemon):
    return sum(size["bytes"] for size in daemon.items("sizes"))


def test_its_flows_are_shown_whole_and_their_totals_outlast_a_kill(tmp_path):
    port, links = free_port(), tmp_path / "links.csv"
    flags = ["--topology", links, "--data-dir", tmp_path / "data"]
    with generating(links, [port], SWITCHES, FLOWS) as load:
        with cemon(tmp_path, *flags, port=port) as daemon:
            shown = []

            def is_polled():
                shown.append(daemon.get("status")["active_flows"])
                return load.seconds[-1]["entries"] > load.seconds[-1]["rules"] + 3 * FLOWS

            wait_for(is_polled, "rounds", 180)
            assert max(shown) == shown[-1] == FLOWS

            def await_rounds(count):
                last = daemon.get("cost")["rounds"] + count
                wait_for(lambda: daemon.get("cost")["rounds"] >= last, "rounds", 120)

            # Each flow has a turn in four rounds. The first saves it whole, and the later ones only its progress.
            await_rounds(8)
            sent = load.stop_traffic()
            wait_for(lambda: total(daemon) == sent, "totals", 60)
            await_rounds(8)
            time.sleep(2)
            daemon.process.kill()
        load.process.kill()
    with cemon(tmp_path, *flags) as daemon:
        flows = daemon.items("flows?state=active")
        assert (len(flows), sum(flow["bytes"] for flow in flows)) == (FLOWS, sent)
