"""`cemon top --watch` in a terminal."""

import subprocess
import time

import pytest

from lab.busy import Talkers, link_file
from lab.daemon import CEMON, cemon
from lab.processes import free_port, wait_for
from lab.terminal import terminal

DOWN, ESCAPE = "\x1b[B", "\x1b"


@pytest.fixture
def monitored(tmp_path):
    with cemon(tmp_path, "--topology", link_file(tmp_path)) as daemon:
        (talkers := Talkers({1: 10_000, 2: 500_000, 3: 100_000})).connect(daemon.port)
        wait_for(lambda: len(daemon.items("traffic")) == 3, "traffic")
        yield daemon, talkers


def senders(top):
    return [word for line in top.lines()[3:] for word in line.split() if word.startswith("10.0.0.")]


def test_a_link_opens_to_who_fills_it_and_the_list_is_sorted_grouped_filtered_and_paused(monitored):
    daemon, talkers = monitored
    with terminal([CEMON, "top", "--watch", "--http", daemon.http]) as top:
        first = top.await_text("FILLED MOST BY")[3]
        assert "0x1:2 > 0x2:2" in first and "10.0.0.2 > 10.0.1.1" in first
        top.press("\r")
        assert "[0x1:2 > 0x2:2]" in top.await_text("SRC_HOST")[0]
        assert senders(top) == ["10.0.0.2", "10.0.0.3", "10.0.0.1"]
        top.press("sss")
        wait_for(lambda: senders(top) == ["10.0.0.1", "10.0.0.2", "10.0.0.3"], "order by name")
        top.press("s/0.3\r")
        wait_for(lambda: senders(top) == ["10.0.0.3"], "filter by text")
        top.press(ESCAPE)
        wait_for(lambda: len(senders(top)) == 3, "end of the filter")

        top.press(DOWN + "\r")
        assert "[src_host=10.0.0.3]" in top.await_text("PROTOCOL")[0]
        top.press(ESCAPE)
        top.await_text("SRC_HOST")
        top.press("/src_port=1\r")
        wait_for(lambda: senders(top) == ["10.0.0.1"], "filter by a dimension")
        top.press("Gbogus\r")
        top.await_text("bogus")
        time.sleep(2.5)
        assert "bogus" in "".join(top.lines())
        top.press("Gsrc/24,protocol\r")
        assert top.await_text("SRC/24")[3].split()[-2:] == ["10.0.0.0/24", "udp"]
        top.press("/src_port=many\r")
        top.await_text('src_port: invalid value "many"')

        top.press("\t\tg")
        wait_for(lambda: top.lines()[2].endswith("SRC_HOST"), "next grouping")
        top.press("p")
        before = top.await_text("paused")
        talkers.set(1, 9_000_000)
        time.sleep(3)
        assert top.lines() == before
        top.press("p")
        wait_for(lambda: senders(top)[0] == "10.0.0.1", "new figures")
        top.press("q")
        assert top.process.wait(10) == 0 and not top.is_raw()


def test_it_outlasts_the_daemon_in_a_tiny_terminal_and_a_signal_leaves_that_as_it_was(monitored):
    daemon, _ = monitored
    with terminal([CEMON, "top", "--watch", "--http", daemon.http], 30, 8) as top:
        top.await_text("Links")
        assert top.is_raw()
        daemon.process.terminate()
        top.await_text("Cannot ask the daemon")
        top.process.terminate()
        assert top.process.wait(10) == 0 and not top.is_raw()


def test_without_a_daemon_it_fails_and_without_a_terminal_it_prints(monitored):
    with terminal([CEMON, "top", "--watch", "--http", free_port()]) as top:
        top.await_text("is `cemon run` running?")
        assert top.process.wait(10) == 1
    with subprocess.Popen([CEMON, "top", "--watch", "--http", str(monitored[0].http)], stdout=subprocess.PIPE) as top:
        first = top.stdout.readline()
        top.terminate()
    assert first.split()[0] == b"RATE" and b"\x1b" not in first
