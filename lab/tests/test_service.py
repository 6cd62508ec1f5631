"""The Debian service's script, which lets an unprivileged daemon use Open vSwitch's sockets."""

import os
import shutil
import socket
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest

from lab.daemon import CEMON, Daemon
from lab.ovs import LINE
from lab.processes import ROOT, background, free_port, run, wait_for

SCRIPT = ROOT / "packaging/grant-sockets"
USER = "nobody"
UNPRIVILEGED = ["setpriv", f"--reuid={USER}", "--regid=nogroup", "--clear-groups", "--bounding-set=-all"]
OF_OVS = {"ovs/db.sock", "ovs/br0.mgmt", "ovs/-odd name.mgmt", "ovs/ovs-vswitchd.7.ctl"}
OTHERS = {"ovs/br0.snoop", "ovs/ovsdb-server.6.ctl", "ovn/ovnsb_db.sock", "ovn/ovnnb_db.sock"}


@dataclass
class Service:
    """Does what the units do, with a folder in the place of `/run`."""

    folder: Path
    env: dict[str, str]

    @property
    def config(self):
        return self.folder / "cemon.toml"

    def apply(self, text, encoding="utf-8"):
        self.config.write_bytes(text.encode(encoding))
        self.config.chmod(0o644)
        run(SCRIPT, "apply", self.config, env=self.env)

    def watch(self):
        return background([SCRIPT, "watch"], self.folder / "watch.log", self.env)

    def make(self, *names):
        for name in names:
            path = self.folder / name
            path.parent.mkdir(mode=0o755, exist_ok=True)
            with socket.socket(socket.AF_UNIX) as made:
                made.bind(str(path))
            path.chmod(0o750)

    def granted(self):
        entries = run("getfacl", "--recursive", "--physical", "--absolute-names", self.folder).split("\n\n")
        files = [entry.splitlines()[0] for entry in entries if f"user:{USER}:rw-" in entry.splitlines()]
        return {file.removeprefix(f"# file: {self.folder}/") for file in files}


@pytest.fixture
def service():
    # Socket paths are short, and the other user has to get in, so the folder is not a test's own.
    with tempfile.TemporaryDirectory(prefix="grant") as name:
        os.chmod(name, 0o755)
        env = {"CEMON_GRANT_USER": USER, "CEMON_GRANT_STATE": f"{name}/state", "OVS_RUNDIR": f"{name}/ovs"}
        yield Service(Path(name), os.environ | env)


def test_access_follows_the_configuration(service):
    service.make(*OF_OVS, *OTHERS)
    ovn = f'ovn_sb = "unix:{service.folder}/ovn/ovnsb_db.sock"\n'
    for text, expected in [
        ((ROOT / "packaging/cemon.toml").read_text(), set()),
        ("ovs = true\n", OF_OVS),
        ("ovs = true\n" + ovn, OF_OVS | {"ovn/ovnsb_db.sock"}),
        ("ovs = false\n" + ovn, {"ovn/ovnsb_db.sock"}),
        ('ovs = true\novn_sb = "tcp:127.0.0.1:6642"\n', OF_OVS),
        ("", set()),
        ("ovs = true\n" + ovn, OF_OVS | {"ovn/ovnsb_db.sock"}),
    ]:
        service.apply(text)
        assert service.granted() == expected, text
    run(SCRIPT, "revoke", env=service.env)
    assert service.granted() == set()
    assert {(service.folder / name).stat().st_mode & 0o777 for name in OF_OVS | OTHERS} == {0o750}


@pytest.mark.parametrize(
    ("text", "encoding", "asks"),
    [
        ("  OVS=true# yes", "utf-8", True),
        ('connect = [\n]\r\n"ovs"\t= true\r\n[limits]\r\n', "utf-8", True),
        ("ovs = true\n", "utf-8-sig", True),
        ("ovs = true\r\n", "utf-16", True),
        ("# Zürich\novs = true\n", "cp1252", True),
        ("# ovs = true\n", "utf-8", False),
        ("ovs = false # ovs = true\n", "utf-8", False),
        ('[switches."0x1"]\nname = """\novs = true"""\n', "utf-8", False),
    ],
)
def test_the_key_is_found_however_the_daemon_lets_it_be_written(service, text, encoding, asks):
    service.make("ovs/db.sock")
    service.apply(text, encoding)
    run(CEMON, "config", "check", service.config)
    assert bool(service.granted()) == asks


def test_links_plain_files_and_other_entries_are_left_alone(service):
    service.make("ovs/db.sock", "ovn/ovnnb_db.sock")
    (service.folder / "ovs/link.mgmt").symlink_to(service.folder / "ovn/ovnnb_db.sock")
    (service.folder / "ovs/file.mgmt").touch()
    run("setfacl", "-m", "u:daemon:rw", service.folder / "ovs/db.sock")
    service.apply(f'ovs = true\novn_sb = "unix:{service.folder}/ovs/link.mgmt"')
    assert service.granted() == {"ovs/db.sock"}
    service.apply("")
    assert "user:daemon:rw-" in run("getfacl", service.folder / "ovs/db.sock").splitlines()


def test_a_folder_that_others_can_write_to_is_refused(service):
    service.make("ovs/db.sock")
    (service.folder / "ovs").chmod(0o775)
    with pytest.raises(RuntimeError, match="ovs are left alone, because another user"):
        service.apply("ovs = true")
    assert service.granted() == set()


def test_no_later_socket_is_missed(service):
    service.apply("ovs = true")
    # An edit counts only from the next reload.
    service.config.write_text("")
    with service.watch() as watcher:
        for _ in range(3):
            names = {f"ovs/br{n}.mgmt" for n in range(200)}
            service.make(*names)
            wait_for(lambda: service.granted() == names, "access to all")
            shutil.rmtree(service.folder / "ovs")
        service.make("ovs/db.sock")
        wait_for(service.granted, "access")
        service.apply("")
        service.make("ovs/last.mgmt")
        assert watcher.wait(20) == 0
    assert service.granted() == set()
    assert (service.folder / "watch.log").read_text() == ""


def test_an_unprivileged_daemon_gets_every_bridge(root, ovs, service):
    ovs.folder.chmod(0o755)
    ovs.build(LINE)
    service.env["OVS_RUNDIR"] = str(ovs.folder)
    service.config.write_text("ovs = true")
    service.config.chmod(0o644)
    # The checkout may be closed to that user.
    program = shutil.copy(CEMON, service.folder)
    os.chmod(program, 0o755)
    port, http, log = free_port(), free_port(), service.folder / "cemon.log"
    flags = ["--config", service.config, "--listen", f"127.0.0.1:{port}", "--http", f"127.0.0.1:{http}"]
    with background([*UNPRIVILEGED, program, "run", *flags], log, service.env) as process:
        daemon = Daemon(process, port, http, log)
        wait_for(daemon.is_up, "answer from cemon")
        wait_for(lambda: "s1.mgmt" in log.read_text(), "complaint that names the socket")
        assert daemon.items("switches") == []

        service.apply("ovs = true")
        with service.watch():
            wait_for(lambda: len(daemon.items("switches")) == 3, "three switches")
            ovs.vsctl("add-br", "later", "--", "set", "bridge", "later", "datapath_type=dummy")
            wait_for(lambda: len(daemon.items("switches")) == 4, "later bridge")
