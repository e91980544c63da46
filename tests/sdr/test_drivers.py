"""How drivers are found, and what is particular to each of ours."""

import ast
import re
from pathlib import Path

import pytest
from support.radios import PERMIT, TOY, device, offer_drivers, settings_for, settle

from relaylab.sdr import RadioError, SettingsError, TransmitRefusedError, find_driver, open_radio

ODD = """
from outside.toy_driver import ToyRadio

class Listener(ToyRadio):
    can_transmit = False

class HalfDuplex(ToyRadio):
    full_duplex = False

class Rateless(ToyRadio):
    def accept_rate(self, found):
        pass

class Uncapped(ToyRadio):
    def expect_tx_gain(self, found):
        pass
"""
B200 = "driver=uhd,type=b200"


@pytest.fixture
def odd(tmp_path, monkeypatch):
    (tmp_path / "odd_radios.py").write_text(ODD)
    names = ("Listener", "HalfDuplex", "Rateless", "Uncapped")
    offer_drivers(monkeypatch, tmp_path, **{name.lower(): f"odd_radios:{name}" for name in names})


def test_another_packages_driver_is_found_only_once_it_is_installed(tmp_path, monkeypatch):
    with pytest.raises(
        SettingsError, match=r"^no driver 'toy'; use bladerf, hackrf, lime, pluto, soapy, soapy-rx, zmq, or install"
    ):
        find_driver("toy")
    offer_drivers(monkeypatch, tmp_path, toy=TOY, pluto=TOY, broken="no_such_module:Radio")
    assert [find_driver(name).__name__ for name in ("toy", "pluto")] == ["ToyRadio", "PlutoRadio"]
    with pytest.raises(SettingsError, match="use bladerf, broken, hackrf, lime, pluto, soapy, soapy-rx, toy, zmq, or"):
        find_driver("tyo")


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("no_such_module:Radio", "cannot be loaded from no_such_module:Radio (ModuleNotFoundError: "),
        ("outside.toy_driver:Line", "should be a subclass of relaylab.sdr.Driver"),
        ("outside.toy_driver:port_of", "should be a subclass of relaylab.sdr.Driver"),
        ("relaylab.sdr:TimedDriver", "lacks the methods configure, mute, receive, release, transmit"),
    ],
)
def test_a_broken_driver_is_named(place, message, tmp_path, monkeypatch):
    offer_drivers(monkeypatch, tmp_path, mine=place)
    with pytest.raises(SettingsError, match=f"^the driver 'mine' .*{re.escape(message)}"):
        find_driver("mine")


def test_two_packages_cannot_share_a_drivers_name(tmp_path, monkeypatch):
    offer_drivers(monkeypatch, tmp_path, toy=TOY)
    offer_drivers(monkeypatch, tmp_path, "rival", toy="rival:Radio")
    with pytest.raises(SettingsError, match=f"is both {TOY} and rival:Radio; uninstall one"):
        find_driver("toy")


def odd_settings(lab, driver):
    toy = settings_for(lab, driver="toy")
    return settings_for(lab, driver=driver, address=toy.address)


@pytest.mark.parametrize(("driver", "cause"), [("listener", "can only receive"), ("halfduplex", "stops receiving")])
def test_a_driver_that_cannot_transmit_listens_and_is_refused_a_permit(odd, driver, cause):
    with device("toy") as (lab, virtual):
        with pytest.raises(TransmitRefusedError, match=f"its driver, {driver}, {cause}"):
            open_radio(odd_settings(lab, driver), PERMIT)
        assert not virtual.log
        with open_radio(odd_settings(lab, driver)) as radio:
            assert settle(radio)[-1].index == 0


@pytest.mark.parametrize(("driver", "method"), [("rateless", "accept_rate"), ("uncapped", "expect_tx_gain")])
def test_a_driver_that_skips_a_check_is_closed_and_told_which(odd, driver, method):
    with device("toy") as (lab, virtual):
        with pytest.raises(RadioError, match=rf"configure\(\) must call {method}\(\)"):
            open_radio(odd_settings(lab, driver), PERMIT)
        assert virtual.log[-1] == ("tx gain", "0")


def test_the_toy_uses_public_names_only():
    tree = ast.parse((Path(__file__).parents[1] / "outside" / "toy_driver.py").read_text())
    names = {getattr(node, "attr", None) or getattr(node, "name", None) or "" for node in ast.walk(tree)}
    modules = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    assert {name for name in names if name.startswith("_")} == {"__init__"}
    assert {module for module in modules if module.startswith("relaylab")} == {"relaylab.sdr"}


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("pluto", (True, False, True, True, 30, ", or correct its xo_correction")),
        ("soapy", (True, True, True, False, 400, "")),
    ],
)
def test_what_our_drivers_can_do(name, facts):
    keys = "can_transmit", "timestamps", "full_duplex", "emits_while_opening", "opening_s", "offset_mend"
    assert tuple(getattr(find_driver(name), key) for key in keys) == facts


@pytest.mark.parametrize(
    ("name", "given", "address"),
    [
        ("pluto", ("127.0.0.1", None, "", False), "ip:127.0.0.1"),
        ("pluto", (" usb:1.2.5 ", "31415", "", False), "usb:1.2.5"),
        ("pluto", ("local:", None, "", False), "local:"),
        ("soapy", ("", "31415", B200, True), f"{B200},serial=31415"),
        ("soapy", ("127.0.0.1", "31415", "driver=uhd", False), "driver=uhd,addr=127.0.0.1,serial=31415"),
        ("soapy", ("resource=RIO0", None, "driver=uhd", False), "driver=uhd,resource=RIO0"),
        ("soapy", ("driver=relaylab_virtual,port=1", None, B200, False), "driver=relaylab_virtual,port=1"),
    ],
)
def test_our_drivers_addresses(name, given, address):
    assert find_driver(name).address_of(*given) == address


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("pluto", ("", None, "", True), ": a Pluto has no input for a reference; remove clock and pps"),
        ("pluto", ("", "1", "", False), ' needs an address, "ip:…" or "usb:…"; relaylab never searches for radios'),
        ("soapy", (" ", None, B200, False), " needs a serial or an address; relaylab never searches for radios"),
        ("toy", ("127.0.0.1:1", None, "", True), ": its driver takes no reference; remove clock and pps"),
    ],
)
def test_an_entry_that_gives_no_address_is_refused(name, given, message, tmp_path, monkeypatch):
    offer_drivers(monkeypatch, tmp_path, toy=TOY)
    with pytest.raises(SettingsError) as refusal:
        find_driver(name).address_of(*given)
    assert str(refusal.value) == message
