"""Prints how many entries a second of processor time os-ken decodes from a dump. It runs in Faucet's environment."""

import struct
import sys
import time
from importlib import import_module
from pathlib import Path

parser, protocol = (import_module(f"os_ken.ofproto.{name}") for name in ("ofproto_parser", "ofproto_protocol"))
datapath, stream, entries, start = protocol.ProtocolDesc(4), Path(sys.argv[1]).read_bytes(), 0, time.process_time()
while stream:
    version, kind, length, xid = struct.unpack_from("!BBHI", stream)
    entries += len(parser.msg(datapath, version, kind, length, xid, stream[:length]).body)
    stream = stream[length:]
print(entries / (time.process_time() - start))
