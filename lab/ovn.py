"""OVN: its databases, `ovn-northd`, and hypervisors that Geneve joins on the user-space datapath."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

from lab.frames import mac
from lab.hosts import Host
from lab.ovs import Ovs, database, open_vswitch, private_folder
from lab.processes import background, run, wait_for

SCHEMAS = Path("/usr/share/ovn")


def underlay(hypervisor: int) -> str:
    """A hypervisor's tunnel address, which exists only inside its dummy datapath."""
    return f"198.51.100.{hypervisor}"


@dataclass
class Ovn:
    """Hypervisor `n` is the chassis `hv<n>`. Its `br-int` has the tunnels, and its `br-wire` the cable, `wire`."""

    folder: Path
    env: dict[str, str]
    hypervisors: dict[int, Ovs]

    @property
    def southbound(self) -> str:
        return f"unix:{self.folder}/ovnsb_db.sock"

    def nbctl(self, *words: object) -> str:
        return run("ovn-nbctl", "--timeout=120", *words, env=self.env)

    def sbctl(self, *words: object) -> str:
        return run("ovn-sbctl", "--timeout=120", *words, env=self.env)

    def configure(self, *steps: str) -> None:
        """Runs commands of `ovn-nbctl` as one transaction, and waits for the hypervisors. A `~` stands for a space."""
        self.nbctl("--wait=hv", "--", *(word.replace("~", " ") for word in " -- ".join(steps).split()))

    def tunnel(self, hypervisor: int, to: int | None = None) -> str:
        """The interface that leads to another hypervisor. Of the first two, that is the other unless it is given."""
        wanted = ("type=geneve", f'options:remote_ip="{underlay(to or 3 - hypervisor)}"')
        return self.hypervisors[hypervisor].vsctl("--bare", "--columns=name", "find", "interface", *wanted).strip()

    def vm(self, name: str, address: str, hypervisor: int, router: str | None = None) -> Host:
        """A machine for `plug`, whose logical port has that name."""
        return Host(name, address, f"tap{mac(address)[3:].hex()}", self.hypervisors[hypervisor], router)

    def plug(self, switch: str, vms: list[Host], secure: bool = True) -> None:
        """Makes a logical switch of these machines. With `secure`, each can send only from its own addresses."""
        steps = [f"ls-add {switch}"]
        for vm in vms:
            steps += [f"lsp-add {switch} {vm.name}", f"lsp-set-addresses {vm.name} {vm.mac}~{vm.address}"]
            steps += [f"lsp-set-port-security {vm.name} {vm.mac}~{vm.address}"] * secure
        self.configure(*steps)
        for ovs in self.hypervisors.values():
            if ports := [_interface(vm) for vm in vms if vm.ovs is ovs]:
                ovs.configure(*ports)

        def are_up() -> bool:
            names = self.nbctl("--bare", "--columns=name", "find", "logical_switch_port", "up=true").split()
            return {vm.name for vm in vms} <= set(names)

        wait_for(are_up, "binding of the ports", 120)
        self.nbctl("--wait=hv", "sync")

    def migrate(self, vm: Host, hypervisor: int) -> Host:
        """Moves a machine, and returns it as it is then."""
        moved = self.vm(vm.name, vm.address, hypervisor, vm.router)
        vm.ovs.vsctl("del-port", vm.interface)
        moved.ovs.configure(_interface(moved))
        chassis = self.sbctl("--bare", "--columns=_uuid", "find", "chassis", f"name=hv{hypervisor}")
        bound = ("--bare", "--columns=chassis", "find", "port_binding", f"logical_port={vm.name}")
        wait_for(lambda: self.sbctl(*bound) == chassis, "binding of the port", 120)
        self.nbctl("--wait=hv", "sync")
        return moved

    def label(self, vm: Host, labels: Mapping[str, str]) -> None:
        """Sets the `external_ids` of a logical port, as a cloud's management does."""
        settings = (f'external_ids:"{key}"="{value}"' for key, value in labels.items())
        self.nbctl("--wait=hv", "set", "logical_switch_port", vm.name, *settings)


def _interface(vm: Host) -> str:
    labels = f'external_ids:iface-id={vm.name} external_ids:attached-mac="{vm.mac}"'
    return f"add-port br-int {vm.interface} -- set interface {vm.interface} type=dummy {labels}"


def join_underlay(ovs: Ovs, n: int, others: Iterable[int], cable: str) -> None:
    """Gives machine `n` the bridge `br-wire` with its tunnel address, and the way to the others' by a stream port."""
    ovs.configure(
        f"add-br br-wire -- set bridge br-wire datapath_type=dummy other-config:hwaddr={mac(underlay(n)).hex(':')}",
        f"add-port br-wire wire -- set interface wire type=dummy mtu_request=1600 options:{cable}",
    )
    ovs.appctl("netdev-dummy/ip4addr", "br-wire", f"{underlay(n)}/24")
    ovs.appctl("tnl/neigh/aging", "3600")
    for other in (underlay(it) for it in others if it != n):
        ovs.appctl("ovs/route/add", f"{other}/32", "br-wire")
        ovs.appctl("tnl/neigh/set", "br-wire", other, mac(other).hex(":"))


def _cables(folder: Path, count: int, stack: ExitStack) -> dict[int, str]:
    """Each hypervisor's end of its cable. Two are wired to each other, and more to a switch that nobody monitors."""
    if count == 2:
        return {1: f"pstream=punix:{folder}/wire", 2: f"stream=unix:{folder}/wire"}
    switch, numbers = stack.enter_context(open_vswitch()), range(1, count + 1)
    port = "add-port s1 to{0} -- set interface to{0} type=dummy ofport_request={0} mtu_request=1600 options:pstream=punix:{1}/wire{0}"
    switch.configure(*switch.bridge(1, 0), *(port.format(n, folder) for n in numbers))
    switch.ofctl(
        "add-flows", "s1", "-", stdin="\n".join(f"dl_dst={mac(underlay(n)).hex(':')},actions={n}" for n in numbers)
    )
    return {n: f"stream=unix:{folder}/wire{n}" for n in numbers}


def _join(ovn: Ovn, n: int, cable: str) -> None:
    """Sets hypervisor `n` up for `ovn-controller`."""
    chassis = {
        "system-id": f"hv{n}",
        "hostname": f"hv{n}",
        "ovn-remote": ovn.southbound,
        "ovn-encap-type": "geneve",
        "ovn-encap-ip": underlay(n),
        "ovn-bridge-datapath-type": "dummy",
    }
    join_underlay(ovn.hypervisors[n], n, ovn.hypervisors, cable)
    ovn.hypervisors[n].configure(*(f"set open_vswitch . external_ids:{key}={it}" for key, it in chassis.items()))


@contextmanager
def open_virtual_network(hypervisors: int = 2) -> Iterator[Ovn]:
    """Yields once the tunnels are up. There are no logical switches yet."""
    with private_folder() as (folder, env), ExitStack() as stack:
        for name in ("nb", "sb"):
            run("ovsdb-tool", "create", folder / f"{name}.db", SCHEMAS / f"ovn-{name}.ovsschema", env=env)
            stack.enter_context(database(folder / f"{name}.db", folder / f"ovn{name}_db.sock", env))
        cables = _cables(folder, hypervisors, stack)
        ovn = Ovn(folder, env, {n: stack.enter_context(open_vswitch()) for n in cables})
        ovn.nbctl("init")
        stack.enter_context(background(["ovn-northd"], folder / "northd.log", env))
        for n, ovs in ovn.hypervisors.items():
            _join(ovn, n, cables[n])
            stack.enter_context(background(["ovn-controller"], ovs.folder / "controller.log", ovs.env))
        for n in (n for n, cable in cables.items() if cable.startswith("stream")):
            ovn.hypervisors[n].await_cables(1)
        wait_for(lambda: all(ovn.tunnel(a, b) for a, b in permutations(cables, 2)), "tunnels", 60)
        yield ovn
