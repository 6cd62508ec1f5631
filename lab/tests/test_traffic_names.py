"""What hosts, switches and ports are called in questions and in answers, and what an empty answer says."""

import subprocess
import unicodedata
from dataclasses import replace

import pytest

from lab.bridges import plain
from lab.daemon import CEMON
from lab.frames import announcement, mac
from lab.hosts import announce
from lab.traffic import settle, shown, talk, watching


@pytest.fixture
def hosts(ovs):
    all_hosts = plain(ovs)
    announce(all_hosts.values())
    return [all_hosts[place] for place in ((1, 1), (1, 2), (3, 1))]


def traffic(daemon, *words):
    return subprocess.run([CEMON, "traffic", "--http", str(daemon.http), *words], capture_output=True, text=True)


def configuration(folder, names):
    (folder / "cemon.toml").write_text("[names]\n" + "".join(f'"{key}" = "{name}"\n' for key, name in names.items()))
    return "--config", folder / "cemon.toml"


def test_switches_and_ports_go_by_their_names(ovs, hosts, tmp_path):
    a, b, c = hosts
    with watching(tmp_path, ovs, *configuration(tmp_path, {b.address: "会议室"})) as daemon:
        talk([(a, c), (a, b)])
        far = {(c.name,): 59 * 200}
        for place in (
            {"link": "s2:103"},
            {"link": "s2p103"},
            {"link": "s2:s2p103"},
            {"switch": "s3"},
            {"link": c.interface},
        ):
            assert shown(daemon, "dst_host", **place) == far
        for place in ("s1", "s1:1", a.interface):
            assert shown(daemon, "dst_host", ingress=place) == far | {("会议室",): 59 * 330}
        assert shown(daemon, "dst_host", link="s1:LOCAL") == {}

        lines = traffic(daemon, "--group-by", "link,src-host").stdout.splitlines()[1:5]
        assert any(" s2:103 (s3) " in line for line in lines) and any(" s1:2 (会议室) " in line for line in lines)
        widths = {sum(1 + (unicodedata.east_asian_width(char) == "W") for char in line) for line in lines}
        assert len(widths) == 1
        for wrong in (["--link", "s9:1"], ["--link", "s1:x"], ["--switch", "s1p1"], ["--ingress", "eth9"]):
            done = traffic(daemon, *wrong)
            assert done.returncode == 2 and wrong[1] in done.stderr


def test_an_empty_answer_says_what_there_is(ovs, hosts, tmp_path):
    a, _, c = hosts
    with watching(tmp_path, ovs) as daemon:
        assert "No traffic is known" in traffic(daemon, "--from", "-3h", "--to", "-2h").stderr
        talk([(a, c)])
        assert a.name in traffic(daemon, "--src-host", "nobody").stderr
        assert "s2:103 (s3)" in traffic(daemon, "--link", "0x9:1").stderr
        assert "did not look at the protocol of 11.8 kB" in traffic(daemon, "--protocol", "udp").stderr
        assert traffic(daemon, "--src-host", a.name).stderr == ""


def test_the_name_of_a_port_does_not_hide_several_hosts_behind_it(ovs, hosts, tmp_path):
    a, b, c = hosts
    other = replace(a, name="10.0.1.77", address="10.0.1.77")
    with watching(tmp_path, ovs, *configuration(tmp_path, {a.interface: "office", b.interface: "printer"})) as daemon:
        announce([a, other])
        settle()
        talk([(a, c), (other, c), (b, c)])
        assert shown(daemon, "src_host", dst_host=c.name).keys() == {(a.name,), (other.name,), ("printer",)}
        assert next(edge["peer"] for edge in daemon.items("edges") if edge["name"] == a.interface) == "office"


def test_a_host_keeps_its_named_address_until_another_claims_it(ovs, hosts, tmp_path):
    a, b, c = hosts

    def claim(host, address):
        host.emit([announcement(address).replace(mac(address), mac(host.address))])
        settle()

    with watching(tmp_path, ovs, *configuration(tmp_path, {a.address: "db"})) as daemon:
        talk([(a, c), (b, c)])
        claim(a, "10.0.1.200")
        assert shown(daemon, "src_host,src_mac", dst_host=c.name).keys() == {("db", a.mac), (b.name, b.mac)}
        claim(b, a.address)
        assert shown(daemon, "src_mac", src_host="db", dst_host=c.name).keys() == {(b.mac,)}
