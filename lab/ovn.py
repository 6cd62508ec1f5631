"""OVN: its databases, `ovn-northd`, and two hypervisors that Geneve joins on the user-space datapath."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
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
    """Hypervisor `n` is the chassis `hv<n>`. Its `br-int` has the tunnel, and its `br-wire` the cable, `wire`."""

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

    def tunnel(self, hypervisor: int) -> str:
        """The interface that leads to the other hypervisor."""
        return (
            self.hypervisors[hypervisor].vsctl("--bare", "--columns=name", "find", "interface", "type=geneve").strip()
        )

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

    def label(self, vm: Host, labels: Mapping[str, str]) -> None:
        """Sets the `external_ids` of a logical port, as a cloud's management does."""
        settings = (f'external_ids:"{key}"="{value}"' for key, value in labels.items())
        self.nbctl("--wait=hv", "set", "logical_switch_port", vm.name, *settings)


def _interface(vm: Host) -> str:
    labels = f'external_ids:iface-id={vm.name} external_ids:attached-mac="{vm.mac}"'
    return f"add-port br-int {vm.interface} -- set interface {vm.interface} type=dummy {labels}"


def _join(ovn: Ovn, n: int) -> None:
    """Sets hypervisor `n` up for `ovn-controller`."""
    ovs, other = ovn.hypervisors[n], underlay(3 - n)
    cable = f"pstream=punix:{ovn.folder}/wire" if n == 1 else f"stream=unix:{ovn.folder}/wire"
    chassis = {
        "system-id": f"hv{n}",
        "hostname": f"hv{n}",
        "ovn-remote": ovn.southbound,
        "ovn-encap-type": "geneve",
        "ovn-encap-ip": underlay(n),
        "ovn-bridge-datapath-type": "dummy",
    }
    ovs.configure(
        f"add-br br-wire -- set bridge br-wire datapath_type=dummy other-config:hwaddr={mac(underlay(n)).hex(':')}",
        f"add-port br-wire wire -- set interface wire type=dummy mtu_request=1600 options:{cable}",
        *(f"set open_vswitch . external_ids:{key}={value}" for key, value in chassis.items()),
    )
    ovs.appctl("netdev-dummy/ip4addr", "br-wire", f"{underlay(n)}/24")
    ovs.appctl("ovs/route/add", f"{other}/32", "br-wire")
    ovs.appctl("tnl/neigh/aging", "3600")
    ovs.appctl("tnl/neigh/set", "br-wire", other, mac(other).hex(":"))


@contextmanager
def open_virtual_network() -> Iterator[Ovn]:
    """Yields once the tunnel is up. There are no logical switches yet."""
    with private_folder() as (folder, env), ExitStack() as stack:
        for name in ("nb", "sb"):
            run("ovsdb-tool", "create", folder / f"{name}.db", SCHEMAS / f"ovn-{name}.ovsschema", env=env)
            stack.enter_context(database(folder / f"{name}.db", folder / f"ovn{name}_db.sock", env))
        ovn = Ovn(folder, env, {n: stack.enter_context(open_vswitch()) for n in (1, 2)})
        ovn.nbctl("init")
        stack.enter_context(background(["ovn-northd"], folder / "northd.log", env))
        for n, ovs in ovn.hypervisors.items():
            _join(ovn, n)
            stack.enter_context(background(["ovn-controller"], ovs.folder / "controller.log", ovs.env))
        ovn.hypervisors[2].await_cables(1)
        wait_for(lambda: all(ovn.tunnel(n) for n in ovn.hypervisors), "tunnels", 60)
        yield ovn
