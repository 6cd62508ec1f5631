"""Ethernet frames for hosts with IPv4 addresses. A host's Ethernet address follows from its IP address."""

import struct
from socket import inet_aton


def host(switch: int, port: int = 1) -> str:
    return f"10.0.{switch}.{port}"


def mac(address: str) -> bytes:
    return b"\x02\x00" + inet_aton(address)


def announcement(address: str) -> bytes:
    """A gratuitous ARP request."""
    arp = struct.pack("!HHBBH", 1, 0x800, 6, 4, 1) + mac(address) + inet_aton(address) + bytes(6) + inet_aton(address)
    return b"\xff" * 6 + mac(address) + b"\x08\x06" + arp


def udp(src: str, dst: str, src_port: int, dst_port: int = 9, length: int = 100) -> bytes:
    ip = struct.pack("!BBHIBBH", 0x45, 0, length - 14, 0, 64, 17, 0) + inet_aton(src) + inet_aton(dst)
    # Connection tracking checks this sum. UDP's own is optional.
    checksum = (-int.from_bytes(ip) % 0xFFFF).to_bytes(2)
    datagram = struct.pack("!HHHH", src_port, dst_port, length - 34, 0)
    return (mac(dst) + mac(src) + b"\x08\x00" + ip[:10] + checksum + ip[12:] + datagram).ljust(length, b"\0")


def via(router: str, frame: bytes) -> bytes:
    """The frame as its sender hands it to the router with that IP address."""
    return mac(router) + frame[6:]


def tagged(vlan: int, frame: bytes) -> bytes:
    return frame[:12] + struct.pack("!HH", 0x8100, vlan) + frame[12:]


def untagged(frame: bytes) -> bytes:
    return frame[:12] + frame[16:] if frame[12:14] == b"\x81\x00" else frame
