"""Runs a command as root under Debian's own kernel, which has Open vSwitch's module, in an emulator.

    python -m lab.guest target/venv/bin/pytest lab/tests/kernel_datapath.py

The guest has no network card. It sees this machine's files, and what it writes stays in its own memory.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from lab.processes import ROOT, run

KERNEL = ROOT / "target/guest"
# These reach the files, among which the kernel finds every other module when it needs it.
BOOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")

INIT = """#!/busybox sh
set -e
export PATH=/
for module in /modules/*; do busybox insmod "$module"; done
busybox mkdir /shared /memory /merged
busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=262144 shared /shared
busybox mount -t tmpfs memory /memory
busybox mkdir /memory/changes /memory/work
busybox mount -t overlay -o lowerdir=/shared,upperdir=/memory/changes,workdir=/memory/work merged /merged
busybox cp /session /merged/session
exec busybox switch_root /merged /bin/sh /session
"""

SESSION = """
export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run/tmp CEMON_GUEST=1
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
mount -t tmpfs run /run
mkdir -p /run/tmp /lib/modules
mount --bind {modules} /lib/modules
modprobe -a openvswitch vport-geneve nf_conntrack nf_nat veth
ip link set lo up
cd {folder} && env {command} </dev/null
echo $? >/dev/ttyS1
busybox poweroff -f
"""


def _first_files(folder: Path, version: str, command: Sequence[str]) -> Path:
    """Makes the archive that the kernel starts from."""
    tree = folder / "tree"
    (tree / "modules").mkdir(parents=True)
    shutil.copy("/bin/busybox", tree)
    steps = run("/sbin/modprobe", "--dirname", KERNEL, "--set-version", version, "--show-depends", "-a", *BOOT_MODULES)
    modules = dict.fromkeys(line.split()[1] for line in steps.splitlines() if line.startswith("insmod"))
    for order, module in enumerate(modules):
        shutil.copy(module, tree / f"modules/{order:02}-{Path(module).name}")
    settings = [f"{name}={value}" for name, value in os.environ.items() if name.startswith(("CEMON_", "CARGO_TARGET"))]
    (tree / "session").write_text(
        SESSION.format(
            modules=shlex.quote(str(KERNEL / "lib/modules")),
            folder=shlex.quote(os.getcwd()),
            command=shlex.join([*settings, *command]),
        )
    )
    (tree / "init").write_text(INIT)
    (tree / "init").chmod(0o755)
    names = "".join(f"{path.relative_to(tree)}\n" for path in sorted(tree.rglob("*")))
    pack = ["/bin/busybox", "cpio", "-o", "-H", "newc", "-F", str(folder / "initrd")]
    subprocess.run(pack, cwd=tree, input=names, text=True, check=True, capture_output=True)
    return folder / "initrd"


def in_guest(*command: object, seconds: float = 1200) -> int:
    """Returns the command's exit status. What it prints goes to standard output."""
    image = next(KERNEL.glob("boot/vmlinuz-*"), None)
    if image is None:
        raise FileNotFoundError(f"there is no kernel in {KERNEL}: run scripts/setup")
    with tempfile.TemporaryDirectory() as name:
        status = Path(name) / "status"
        initrd = _first_files(Path(name), image.name.removeprefix("vmlinuz-"), [str(word) for word in command])
        emulator = [
            *("qemu-system-x86_64", "-nodefaults", "-no-reboot", "-display", "none", "-nic", "none"),
            *("-accel", "tcg", "-smp", "2", "-m", "2048"),
            *("-kernel", str(image), "-initrd", str(initrd)),
            # With IPv6, each new interface would talk of its own accord.
            *("-append", "console=ttyS0 quiet loglevel=2 panic=-1 mitigations=off ipv6.disable_ipv6=1"),
            *("-serial", "stdio", "-serial", f"file:{status}"),
            *("-virtfs", "local,mount_tag=shared,path=/,readonly=on,security_model=none,multidevs=remap"),
        ]
        subprocess.run(emulator, stdin=subprocess.DEVNULL, timeout=seconds, check=True)
        if not status.read_text().strip():
            raise RuntimeError("the guest stopped before its command had ended")
        return int(status.read_text())


if __name__ == "__main__":
    sys.exit(in_guest(*sys.argv[1:]))
