"""Certificates for tests of TLS."""

from pathlib import Path

from lab.processes import run


def issue(folder: Path, authority: str, name: str, *extensions: str) -> tuple[Path, Path, Path]:
    """A certificate, its key and its authority's certificate. The authority is made if it is new."""

    def request(subject: str, *more: object) -> None:
        files = ["-keyout", folder / f"{subject}.key", "-out", folder / f"{subject}.pem"]
        run(
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-days",
            2,
            "-subj",
            f"/CN={subject}",
            *files,
            *more,
        )

    if not (folder / f"{authority}.pem").exists():
        request(authority)
    signer = ["-CA", folder / f"{authority}.pem", "-CAkey", folder / f"{authority}.key"]
    added = ("basicConstraints=critical,CA:FALSE", *extensions)
    request(name, *signer, *(word for extension in added for word in ("-addext", extension)))
    return folder / f"{name}.pem", folder / f"{name}.key", folder / f"{authority}.pem"


def flags(folder: Path) -> list[object]:
    """What gives CeMon a certificate from the authority `ca`."""
    cert, key, authority = issue(folder, "ca", "cemon")
    return ["--tls-cert", cert, "--tls-key", key, "--tls-ca", authority]
