"""What NATS needs for logins by JWT: an operator, accounts and a user, each with an Ed25519 key."""

import base64
import binascii
import json
import os
import subprocess
import time
from pathlib import Path

OPERATOR, ACCOUNT, USER, SEED = (ord(letter) - ord("A") << 3 for letter in "OAUS")
PKCS8_ED25519 = bytes.fromhex("302e020100300506032b657004220420")
UNLIMITED = dict.fromkeys(("subs", "data", "payload"), -1)


def _nkey(data: bytes) -> str:
    return base64.b32encode(data + binascii.crc_hqx(data, 0).to_bytes(2, "little")).decode().rstrip("=")


def _base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class _Key:
    def __init__(self, folder: Path, kind: int) -> None:
        secret, self.file = os.urandom(32), folder / f"{os.urandom(8).hex()}.der"
        self.file.write_bytes(PKCS8_ED25519 + secret)
        public = subprocess.check_output(["openssl", "pkey", "-in", self.file, "-pubout", "-outform", "DER"])[-32:]
        self.public = _nkey(bytes([kind]) + public)
        self.seed = _nkey(bytes([SEED | kind >> 5, (kind & 31) << 3]) + secret)

    def issue(self, subject: "_Key", **claims: object) -> str:
        body = {"iat": int(time.time()), "iss": self.public, "sub": subject.public, "nats": claims | {"version": 2}}
        signed = ".".join(_base64(json.dumps(part).encode()) for part in ({"typ": "JWT", "alg": "ed25519-nkey"}, body))
        (text := self.file.with_suffix(".txt")).write_text(signed)
        signature = subprocess.check_output(["openssl", "pkeyutl", "-sign", "-rawin", "-inkey", self.file, "-in", text])
        return f"{signed}.{_base64(signature)}"


def operator(folder: Path) -> tuple[str, str]:
    """A server's settings for a new operator, and the credentials file of a user who may use JetStream there."""
    root, system, account, user = (_Key(folder, kind) for kind in (OPERATOR, ACCOUNT, ACCOUNT, USER))
    limits = UNLIMITED | dict.fromkeys(("conn", "mem_storage", "disk_storage", "streams", "consumer"), -1)
    accounts = {
        system.public: root.issue(system, type="account"),
        account.public: root.issue(account, type="account", limits=limits),
    }
    settings = f'operator: "{root.issue(root, type="operator")}"\nsystem_account: {system.public}\n'
    blocks = {"NATS USER JWT": account.issue(user, type="user", **UNLIMITED), "USER NKEY SEED": user.seed}
    return (
        f"{settings}resolver: MEMORY\nresolver_preload: {json.dumps(accounts)}",
        "\n".join(f"-----BEGIN {name}-----\n{text}\n------END {name}------\n" for name, text in blocks.items()),
    )
