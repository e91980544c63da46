"""CURVE keys, and the rule that nothing listens or connects beyond loopback without them."""

import ipaddress
import os
import re
import shutil
from pathlib import Path

import zmq
import zmq.auth

from ...common.errors import InputError
from .lab import Lab, load_lab

CONTROLLER, ALLOWED = "controller", "allowed"


def key_folder(lab: Lab) -> Path:
    return lab.beside(lab.file.keys or "keys")


def make_keys(lab: str | os.PathLike[str]) -> dict[str, list[Path]]:
    """Makes a key for the controller and for each host that lacks one. Gives the files that each must hold."""
    setup = load_lab(lab, calibrated=False)
    if not setup.file.hosts:
        raise InputError(f"{setup.path} has no [hosts.NAME], so all its radios are on this computer and need no keys")
    folder = key_folder(setup)
    (folder / ALLOWED).mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    for name in (CONTROLLER, *setup.file.hosts):
        if not any(folder.glob(f"{name}.key*")):
            public, secret = zmq.auth.create_certificates(folder, name)
            Path(secret).chmod(0o600)
            if name == CONTROLLER:
                shutil.copy(public, folder / ALLOWED)
    needs = {CONTROLLER: [folder / f"{CONTROLLER}.key_secret", *(folder / f"{host}.key" for host in setup.file.hosts)]}
    return needs | {host: [folder / f"{host}.key_secret", folder / ALLOWED] for host in setup.file.hosts}


def endpoint(lab: Lab, host: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:tcp://)?([\w.-]+):(\d{1,5})", (lab.file.hosts[host].address or "").strip())
    if not found or not 0 < int(found[2]) < 2**16:
        raise InputError(f'{lab.path}: hosts.{host} needs an address such as "tcp://192.168.1.20:5600"')
    return found[1], int(found[2])


def needs_keys(lab: Lab, host: str) -> bool:
    """Keys that a lab has are used on loopback too."""
    name = endpoint(lab, host)[0]
    try:
        loopback = ipaddress.ip_address(name).is_loopback
    except ValueError:
        loopback = name == "localhost"
    return not loopback or lab.file.keys is not None or key_folder(lab).is_dir()


def read_key(lab: Lab, name: str, secret: bool) -> tuple[bytes, bytes]:
    """The public key, and the secret one if asked for."""
    path = key_folder(lab) / f"{name}.key{'_secret' * secret}"
    try:
        public, private = zmq.auth.load_certificate(path)
    except (OSError, ValueError, IndexError):
        public = private = None
    if public is None or len(public) != 40 or (secret and len(private or b"") != 40):
        raise InputError(
            f"{path} is missing or damaged, and a node beyond loopback needs CURVE keys; "
            f"run `relaylab keys {lab.path}` on the controller and copy the files that it names"
        )
    return public, private or b""


def allow_list(lab: Lab) -> Path:
    folder = key_folder(lab) / ALLOWED
    if not any(folder.glob("*.key")):
        raise InputError(f"{folder} lists no controller; copy it from where `relaylab keys` made it")
    return folder
