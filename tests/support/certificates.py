"""Throwaway certificates, in the folder layout that libnbd, nbdkit and QEMU share."""

import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Certificates:
    trusted: Path  # {ca,server,client}-cert.pem and their keys; the server is localhost
    anonymous: Path  # ca-cert.pem alone
    stranger: Path  # ca-cert.pem, and a client certificate from another authority

    @property
    def ca(self):
        return self.trusted / "ca-cert.pem"

    @property
    def server_cert(self):
        return self.trusted / "server-cert.pem"

    @property
    def server_key(self):
        return self.trusted / "server-key.pem"


def _issue(folder, role, common_name, *extensions):
    command = ["openssl", "req", "-x509", "-config", "/dev/null", "-nodes", "-days", "2"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-subj", f"/CN={common_name}"]
    command += ["-keyout", f"{role}-key.pem", "-out", f"{role}-cert.pem"]
    if role == "ca":
        extensions += ("basicConstraints=critical,CA:TRUE", "keyUsage=critical,keyCertSign")
    else:
        command += ["-CA", "ca-cert.pem", "-CAkey", "ca-key.pem"]
        extensions += ("basicConstraints=CA:FALSE", f"extendedKeyUsage={role}Auth")
        extensions += ("keyUsage=digitalSignature,keyEncipherment", "authorityKeyIdentifier=keyid")
    for extension in ("subjectKeyIdentifier=hash", *extensions):
        command += ["-addext", extension]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def make_certificates(folder):
    made = Certificates(*(Path(folder) / name for name in ("trusted", "anonymous", "stranger")))
    for each in (made.trusted, made.anonymous, made.stranger):
        each.mkdir(parents=True)
    for each in (made.trusted, made.stranger):
        _issue(each, "ca", "test authority")
        _issue(each, "client", "test client")
    _issue(made.trusted, "server", "localhost", "subjectAltName=DNS:localhost,IP:127.0.0.1")
    shutil.copy(made.ca, made.anonymous)
    shutil.copy(made.ca, made.stranger)
    return made
