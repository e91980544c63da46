"""``relaylab keys``."""

from .common import Json, LabArgument, print_json


def command(lab: LabArgument, as_json: Json = False) -> None:
    """Make the CURVE keys and the allow-list for a lab with several hosts. Existing keys are kept.

    Example: relaylab keys two-hosts.toml
    """
    from ..worlds.lab.files.keys import make_keys

    needs = {holder: list(map(str, paths)) for holder, paths in make_keys(lab).items()}
    if as_json:
        print_json(needs)
        return
    for holder, paths in needs.items():
        print(f"{holder} needs, in the same place beside its lab file: {', '.join(paths)}")
