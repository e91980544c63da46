"""What released programs call, and what users have stored, keep working. tests/stored only ever grows.

api.txt has the public names, signatures.txt every signature that each has had, and fields.txt the results' JSON.
`python tests/test_promises.py` adds today's to them. It takes nothing away, so it cannot hide a broken promise.
"""

import dataclasses
import inspect
import json
import re
import shutil
import tarfile
import tempfile
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Protocol, get_args

import pytest
import typer.main
from pydantic import BaseModel

from relaylab.estimation import read_capture
from relaylab.testbed import load_run, load_scenario, load_sweep, match, replay, report, run
from relaylab.testbed.cli.app import build
from relaylab.testbed.worlds.lab.files.lab import load_lab

STORED = Path(__file__).parent / "stored"
PACKAGES = ("testbed", "matching", "modem", "estimation", "sdr", "sdr.iq", "sdr.virtual")
JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", type(None): "null"}


def parts_of(thing):
    """A function's arguments, or a class's own fields and methods."""
    if not inspect.isclass(thing):
        return list(inspect.signature(thing).parameters) if callable(thing) else []
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    names = [*fields, *getattr(thing, "model_fields", ()), *vars(thing)]
    return [name for name in dict.fromkeys(names) if not name.startswith(("_", "model_"))]


def public_api():
    api = {}
    for package in PACKAGES:
        module = import_module(f"relaylab.{package}")
        api |= {f"{package}.{name}": parts_of(getattr(module, name)) for name in module.__all__}
    for name, command in typer.main.get_command(build()).commands.items():
        api[name] = [option for parameter in command.params for option in parameter.opts if option.startswith("--")]
    return api


def promised_api():
    return {name: parts for name, *parts in map(str.split, (STORED / "api.txt").read_text().splitlines())}


def fields_of(value, path):
    """Each place in a JSON value, with its type. Nodes' names, which are data, become a star."""
    if isinstance(value, dict):
        yield f"{path} object"
        for key, item in value.items():
            yield from fields_of(item, f"{path}.{re.sub(r'^[PS][TR][0-9]+$', '*', key)}")
    elif isinstance(value, list):
        yield f"{path} list"
        for item in value:
            yield from fields_of(item, f"{path}[]")
    else:
        yield f"{path} {JSON_TYPES[type(value)]}"


def public_fields(folder):
    """Of the summary and the epochs' records, in a simulated run and in its replay at model level."""
    settings = {"network.secondaries": 3, "frame.symbols": 10_000, "frame.per_epoch": 2}
    settings |= {"market.algorithm": "proxy", "market.fairness": True, "market.rates": "shannon"}
    run(None, settings, epochs=3, out=folder / "simulated")
    replay(folder / "simulated", level="model", out=folder / "model")
    fields = set()
    for world in ("simulated", "model"):
        result = load_run(folder / world)
        for name, value in [("summary", result.to_json()), *(("record", record) for record in result.records())]:
            fields.update(fields_of(json.loads(json.dumps(value)), f"{world}.{name}"))
    typed = {line.split()[0] for line in fields if not line.endswith(" null")}
    return sorted(fields - {f"{path} null" for path in typed})


def default_text(value):
    """The same on every machine, and without the ", " that parts one parameter from the next."""
    if isinstance(value, BaseModel):
        changed = value.model_dump(exclude_defaults=True)
        return f"{type(value).__name__}({default_text(changed) if changed else ''})"
    if inspect.isroutine(value):
        return "<function>"
    text = repr(value.as_posix() if isinstance(value, Path) else value)
    assert " at 0x" not in text, f"{text} needs a repr to be pinned"
    return text.replace(", ", ",")


def parameters_text(function, bound=False, defaults=None):
    """As Python writes them, without types and private ones. `defaults` replace those that factories make."""
    parameters = []
    for one in list(inspect.signature(function).parameters.values())[bound:]:
        default = (defaults or {}).get(one.name, one.default)
        default = default if default is one.empty else Verbatim(default_text(default))
        if not one.name.startswith("_"):
            parameters.append(one.replace(annotation=one.empty, default=default))
    return str(inspect.Signature(parameters))


class Verbatim(str):
    __repr__ = str.__str__


def model_signatures(name, model):
    """A pydantic model, and the sections within it under their keys."""
    fields = model.model_fields
    defaults = {key: one.get_default(call_default_factory=True) for key, one in fields.items() if not one.is_required()}
    yield f"class {name}{parameters_text(model, defaults=defaults)}"
    for key, field in fields.items():
        for inner in (field.annotation, *get_args(field.annotation)):
            if type(inner) is type(BaseModel):
                yield from model_signatures(f"{name}.{key}", inner)


def class_signatures(name, cls):
    if issubclass(cls, BaseModel):
        yield from model_signatures(name, cls)
    elif issubclass(cls, Exception):
        yield f"error {name}({next(base for base in cls.__mro__ if base.__module__ == 'builtins').__name__})"
    elif Protocol not in cls.__bases__:
        fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        made = {one.name: one.default_factory() for one in fields if one.default_factory is not dataclasses.MISSING}
        yield f"{'tuple' if issubclass(cls, tuple) else 'class'} {name}{parameters_text(cls, defaults=made)}"
    if inspect.isabstract(cls):
        yield f"abstract {name}({', '.join(sorted(cls.__abstractmethods__))})"
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("relaylab.")]
    for key, member in {key: member for base in ours for key, member in vars(base).items()}.items():
        if key.startswith(("_", "model_")):
            continue
        if isinstance(member, classmethod | staticmethod):
            yield f"function {name}.{key}{parameters_text(getattr(cls, key))}"
        elif inspect.isfunction(member):
            yield f"method {name}.{key}{parameters_text(member, bound=True)}"
        elif isinstance(member, property | cached_property):
            yield f"value {name}.{key}()"


def command_signature(name, command):
    """Arguments stand before the slash. An option that may be repeated defaults to [], and a flag to False."""
    arguments, options = [], []
    for one in command.params:
        default = "" if one.required else f"={default_text((one.default or []) if one.multiple else one.default)}"
        if one.param_type_name == "option":
            options += [flag + default for flag in (*one.opts, *one.secondary_opts)]
        else:
            arguments.append(f"*{one.name}" if one.nargs == -1 else one.name + default)
    single, many = ([one for one in arguments if one.startswith("*") == star] for star in (False, True))
    return f"command {name}({', '.join([*single, *['/'] * bool(single), *(many or ['*']), *options])})"


def public_signatures():
    for package in PACKAGES:
        module = import_module(f"relaylab.{package}")
        for key in module.__all__:
            name, thing = f"{package}.{key}", getattr(module, key)
            if inspect.isclass(thing):
                yield from class_signatures(name, thing)
            else:
                yield f"function {name}{parameters_text(thing)}" if callable(thing) else f"value {name}()"
    program = typer.main.get_command(build())
    for name, command in {"relaylab": program, **program.commands}.items():
        yield command_signature(name, command)


def parse(signature):
    """Its parameters by name, each as (place or None, whether it can be named, default or None)."""
    parameters, positional = {}, True
    for part in filter(None, signature.partition("(")[2][:-1].split(", ")):
        name, equals, default = part.partition("=")
        if name == "/":
            parameters = {key: (place, False, value) for key, (place, _, value) in parameters.items()}
        elif name.startswith("*"):
            positional = False
            if name != "*":
                stars = "**" if name.startswith("**") else "*"
                parameters[stars] = (len(parameters) if stars == "*" else None, False, "")
        else:
            parameters[name] = (len(parameters) if positional else None, True, default if equals else None)
    return parameters


def keeps_working(old, new):
    """Whether every use that the signature `old` allowed means the same under `new`."""
    before, now = parse(old), parse(new)
    if old.startswith("abstract "):
        return now.keys() <= before.keys()
    # Programs unpack a tuple, so it cannot grow.
    if old.startswith("tuple ") and len(now) != len(before):
        return False
    by_place = {place: name for name, (place, _, _) in now.items() if name != "*"}
    for name, (place, named, default) in before.items():
        key = name if named or name.startswith("*") else by_place.get(place)
        if key not in now:
            return False
        new_place, new_named, new_default = now.pop(key)
        if place not in (None, new_place) or named > new_named or default not in (None, new_default):
            return False
    return all(default is not None for _, _, default in now.values())


def broken(promised, signatures):
    """Each promised signature that today's does not honour, with today's."""
    now = {line.partition("(")[0]: line for line in signatures}
    pairs = ((old, now.get(old.partition("(")[0])) for old in promised)
    return [(old, new) for old, new in pairs if new is None or not keeps_working(old, new)]


def pins(name):
    return (STORED / name).read_text(encoding="utf-8").splitlines()


def unpinned(name, lines):
    known = set(pins(name))
    return [line for line in lines if line not in known]


def add_pins(name, lines):
    (STORED / name).write_text("\n".join(pins(name) + unpinned(name, lines)) + "\n", encoding="utf-8")


def test_every_promised_name_is_there_and_every_public_name_is_promised():
    assert {name: set(parts) for name, parts in public_api().items()} == {
        name: set(parts) for name, parts in promised_api().items()
    }


def test_every_promised_signature_still_works():
    assert broken(pins("signatures.txt"), public_signatures()) == []


def test_every_public_signature_is_promised():
    assert unpinned("signatures.txt", public_signatures()) == [], "python tests/test_promises.py adds them"


def test_results_have_the_promised_fields_and_no_others(tmp_path, no_charts):
    fields = public_fields(tmp_path)
    # A field that was always null promises only to be there.
    present = {*fields, *(f"{line.split()[0]} null" for line in fields)}
    assert [line for line in pins("fields.txt") if line not in present] == []
    assert unpinned("fields.txt", fields) == [], "python tests/test_promises.py adds them"


@pytest.mark.parametrize(
    ("old", "new", "works"),
    [
        ("function f(a, b=1)", "function f(a, b=1, c=2)", True),
        ("function f(a, *, b=1)", "function f(a, *, c=2, b=1)", True),
        ("function f(a, *, b=1)", "function f(a, b=1, **more)", True),
        ("function f(a)", "function f(a=(1,2))", True),
        ("function f(a, /)", "function f(b)", True),
        ("function f(a, b=1)", "function f(a, c=2, b=1)", False),
        ("function f(a, b)", "function f(b, a)", False),
        ("function f(a, b=1)", "function f(a, b=2)", False),
        ("function f(a, b=1)", "function f(a, b)", False),
        ("function f(a, b=1)", "function f(a, c=1)", False),
        ("function f(a, b=1)", "function f(a)", False),
        ("function f(a, b=1)", "function f(a, *, b=1)", False),
        ("function f(a)", "function f(a, /)", False),
        ("function f(a)", "function f(a, *, b)", False),
        ("function f(a, *rest)", "function f(a, b=1, *rest)", False),
        ("function f(a, **more)", "function f(a)", False),
        ("function f(a)", "function g(a)", False),
        ("value C.size()", "method C.size()", False),
        ("class C(a)", "class C(a, b=1)", True),
        ("tuple C(a)", "tuple C(a, b=1)", False),
        ("abstract C(read, send)", "abstract C(read)", True),
        ("abstract C(read)", "abstract C(read, send)", False),
        ("error E(ValueError)", "error E(RuntimeError)", False),
        ("command run(*, --seed=None)", "command run(*, --fast=False, --seed=None)", True),
        ("command run(*, --seed=None)", "command run(*, --seed=0)", False),
        ("command run(*, --seed=None)", "command run(lab, /, *, --seed=None)", False),
    ],
)
def test_which_changes_keep_programs_working(old, new, works):
    assert (not broken([old], [new])) == works


def test_a_signature_is_pinned_with_its_kinds_and_defaults():
    @dataclasses.dataclass
    class Sample:
        first: int
        second: tuple = (1, "two")
        third: list = dataclasses.field(default_factory=list, kw_only=True)

    assert list(class_signatures("Sample", Sample)) == ["class Sample(first, second=(1,'two'), *, third=[])"]


def test_a_run_folder_of_format_1(tmp_path):
    folder = shutil.copytree(STORED / "run-1", tmp_path / "run")
    result = load_run(folder)
    assert (result.epochs, result.leased_share, result.primary_bits, result.secondary_bits) == (2, 1, 205120, 97440)
    assert load_scenario(folder).market.secondary_min_rate == 4 and read_capture(folder / "links.csv").rows == 8
    assert [one.to_json()["leases"] for one in match(folder)] == [record["leases"] for record in result.records()]
    assert "PT0 leased most to ST0" in report(folder).read_text(encoding="utf-8")


def test_a_recording_of_format_1(tmp_path):
    with tarfile.open(STORED / "recorded-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert replay(tmp_path / "recorded-1", out=tmp_path / "again").primary_bits == 1208


def test_a_recording_of_control_version_2(tmp_path):
    with tarfile.open(STORED / "recorded-2.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    stored = load_run(tmp_path / "recorded-2")
    again = replay(stored.run_dir, out=tmp_path / "again")
    assert load_scenario(stored.run_dir).control.version == 2
    assert again.primary_bits == stored.primary_bits == 2416
    # The second epoch's report has a receipt, which today's PR packs into the same bytes.
    assert again.details["replay_differences"]["other_bursts"] == {}


def test_a_recording_with_the_ldpc_code(tmp_path):
    with tarfile.open(STORED / "recorded-ldpc.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    stored = load_run(tmp_path / "recorded-ldpc")
    again = replay(stored.run_dir, out=tmp_path / "again")
    assert load_scenario(stored.run_dir).modem.code == "ldpc"
    assert again.primary_bits == stored.primary_bits == 5184
    assert again.details["replay_differences"]["other_bursts"] == {}


@pytest.mark.parametrize("version", [2, 3])
def test_a_recording_of_a_lease_at_the_modems_rates(tmp_path, version):
    with tarfile.open(STORED / f"recorded-lease-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    stored = load_run(tmp_path / f"recorded-lease-{version}")
    again, (record,) = replay(stored.run_dir, out=tmp_path / "again"), stored.records()
    assert load_scenario(stored.run_dir).control.version == version and again.users == stored.users
    assert again.alone_goodput_bps == stored.alone_goodput_bps and stored.minimums_kept == 1
    assert again.details["replay_differences"]["other_bursts"] == {}
    (matched,) = match(stored.run_dir)
    promised = matched.market.promise(matched.outcome.leases[0]).secondary_rate
    assert promised == pytest.approx(record["secondaries"][0]["promised_rate"])


def test_a_sweep_of_format_1():
    result = load_sweep(STORED / "sweep-1")
    assert (result.rows[0].metric, result.rows[0].mean) == ("primary_utility", pytest.approx(26.228117))
    assert {"alone_rate", "promised_outage", "alone_promised_outage"} < set(result.metrics)


def test_a_sweep_of_definitions_2_has_its_figures_under_todays_names(tmp_path):
    folder = shutil.copytree(STORED / "sweep-2", tmp_path / "sweep")
    stored = json.loads((folder / "runs.jsonl").read_text().splitlines()[0])["metrics"]
    found = {row.metric: row.mean for row in load_sweep(folder).rows if row.point == {"market.algorithm": "paper"}}
    renamed = {"outage": "nothing_carried", "direct_goodput_bps": "alone_goodput_bps"}
    renamed |= {"direct_outage": "unrelayed_nothing_carried", "equal_energy_outage": "equal_energy_nothing_carried"}
    assert found == {renamed.get(name, name): value for name, value in stored.items()}
    assert "times that of sending alone" in report(folder).read_text(encoding="utf-8")


def test_a_sweep_of_definitions_3_shares_its_baselines():
    first, second = (row.mean for row in load_sweep(STORED / "sweep-3").rows if row.metric == "alone_goodput_bps")
    assert (
        first
        == second
        == json.loads((STORED / "sweep-3/runs.jsonl").read_text().splitlines()[0])["metrics"]["alone_goodput_bps"]
    )


def test_a_link_folder_of_format_1(tmp_path):
    page = report(shutil.copytree(STORED / "link-1", tmp_path / "link")).read_text(encoding="utf-8")
    (point,) = json.loads((STORED / "link-1/link.json").read_text())["points"]
    assert "{:.3g} to {:.3g}".format(*point["packet_error_interval"]) in page


def test_a_lab_and_its_calibration_of_format_1():
    lab = load_lab(STORED / "lab-1.toml")
    assert (lab.levels("one").tx_gain_db, lab.levels("one").backoff_db, lab.levels("two").rx_gain_db) == (-35, 4.5, 20)
    assert lab.file.radios["two"].pps and lab.file.emulation.primary_offset_db == -3 and lab.gain_cap("two") == 60


if __name__ == "__main__":
    signatures = list(public_signatures())
    if faults := broken(pins("signatures.txt"), signatures):
        raise SystemExit("\n".join(f"promised: {old}\n   found: {new}" for old, new in faults))
    add_pins("signatures.txt", signatures)
    with tempfile.TemporaryDirectory() as scratch:
        add_pins("fields.txt", public_fields(Path(scratch)))
    known, now = promised_api(), public_api()
    lines = (" ".join([name, *dict.fromkeys(known.get(name, []) + now.get(name, []))]) for name in known | now)
    (STORED / "api.txt").write_text("\n".join(lines) + "\n")
