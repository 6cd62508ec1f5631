"""Logical networks on OVN: a switch, a security group, a router, a gateway with NAT, and a load balancer."""

from lab.frames import mac
from lab.hosts import Host
from lab.ovn import Ovn
from lab.processes import wait_for

FORBIDDEN_PORT = 23
OUTSIDE, GATEWAY, FLOATING = "203.0.113.9", "203.0.113.1", "203.0.113.50"
SERVICE, SERVICE_PORT, BACKEND_PORT = "10.96.0.10", 53, 5353


def switch(ovn: Ovn, name: str, subnet: int, ports: int) -> list[Host]:
    """Up to 250 machines `<name>-<n>` in 10.1.<subnet>.0/24. The even ones are on hypervisor 1, the odd ones on 2."""
    vms = [ovn.vm(f"{name}-{n}", f"10.1.{subnet}.{n + 1}", 1 + n % 2, f"10.1.{subnet}.254") for n in range(ports)]
    ovn.plug(name, vms)
    return vms


def security_group(ovn: Ovn, name: str) -> None:
    """Tracks the connections of a logical switch, and drops UDP to the forbidden port where it enters."""
    ovn.configure(
        f"acl-add {name} from-lport 200 udp.dst=={FORBIDDEN_PORT} drop",
        f"acl-add {name} from-lport 100 ip allow-related",
        f"acl-add {name} to-lport 100 ip allow-related",
    )


def _leg(name: str, address: str) -> list[str]:
    """The commands that join the router to a logical switch."""
    return [
        f"lrp-add router to-{name} {mac(address).hex(':')} {address}/24",
        f"lsp-add {name} {name}-router",
        f"lsp-set-type {name}-router router",
        f"lsp-set-addresses {name}-router router",
        f"lsp-set-options {name}-router router-port=to-{name}",
    ]


def routed(ovn: Ovn, ports: int = 4) -> tuple[list[Host], list[Host]]:
    """The switches `web` and `db`, with a distributed router between them."""
    web, db = switch(ovn, "web", 1, ports), switch(ovn, "db", 2, ports)
    ovn.configure("lr-add router", *_leg("web", "10.1.1.254"), *_leg("db", "10.1.2.254"))
    return web, db


def gateway(ovn: Ovn, floating: Host) -> Host:
    """Gives the router a way out by `br-ex` on hypervisor 1, and returns the host out there.

    One machine has a floating address, in both directions. The others go out under the gateway's own.
    """
    ovs = ovn.hypervisors[1]
    ovs.configure(
        "add-br br-ex -- set bridge br-ex datapath_type=dummy",
        "add-port br-ex outside -- set interface outside type=dummy",
        "set open_vswitch . external_ids:ovn-bridge-mappings=provider:br-ex",
    )
    ovn.configure(
        "ls-add public",
        "lsp-add public provider",
        "lsp-set-type provider localnet",
        "lsp-set-addresses provider unknown",
        "lsp-set-options provider network_name=provider",
        *_leg("public", GATEWAY),
        "lrp-set-gateway-chassis to-public hv1",
        f"lr-nat-add router snat {GATEWAY} 10.1.0.0/16",
        f"lr-nat-add router dnat_and_snat {FLOATING} {floating.address}",
    )
    ovn.configure(f"static-mac-binding-add to-public {OUTSIDE} {mac(OUTSIDE).hex(':')}")
    wait_for(lambda: "patch-provider" in ovs.vsctl("list-ports", "br-ex"), "patch to the provider's bridge")
    ovn.nbctl("--wait=hv", "sync")
    return Host(OUTSIDE, OUTSIDE, "outside", ovs, GATEWAY, prefix=32)


def load_balancer(ovn: Ovn, clients: str, backends: list[Host]) -> None:
    """Spreads the UDP connections from a logical switch to the service's address over the backends."""
    targets = ",".join(f"{backend.address}:{BACKEND_PORT}" for backend in backends)
    ovn.configure(f"lb-add service {SERVICE}:{SERVICE_PORT} {targets} udp", f"ls-lb-add {clients} service")
