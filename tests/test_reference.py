"""The docstrings: docs/api.md is made from them, their examples run, and the files that they cite exist.

`python tests/test_reference.py` writes docs/api.md again, and the table of keys in docs/scenario.md.
"""

import ast
import dataclasses
import doctest
import inspect
import re
import sys
from functools import cache, cached_property
from importlib import import_module
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple, Protocol

import pytest
from pydantic import BaseModel

from relaylab.scenario.template import toml_value
from relaylab.testbed import Scenario

ROOT = Path(__file__).parents[1]
PAGE, KEYS_PAGE = ROOT / "docs" / "api.md", ROOT / "docs" / "scenario.md"
PACKAGES = ("testbed", "learning", "matching", "modem", "estimation", "sdr", "sdr.iq", "sdr.virtual")
SOURCE = sorted(path.parent.name for path in ROOT.glob("*/py.typed"))
FOLDERS = (*SOURCE, "benchmarks", "docs", "examples", "hardware_configs", "tests")

OPENING = """\
# The Python API

A primary's packets cross a relay that amplifies and forwards, with no noise on the way:

```python
from relaylab.modem import CODES, AmplifyForward, SlotFormat

rate = CODES["convolutional"].choose_rate(snr_db=6.0, margin_db=1.0)  # qpsk-1/2
slot = SlotFormat(5000, rate)
payloads = [bytes(size) for size in slot.packet_bytes]  # 256, 256 and 59 bytes
burst = slot.modulate(payloads)

relay = AmplifyForward(slot)
forwarded = relay.forward(burst).samples
assert relay.combine(burst, forwarded).payloads == payloads
```

Every public name follows. [Concepts](concepts.md) defines the terms, and [Extending](extending.md) shows whole runs and
your own algorithm. `python tests/test_reference.py` makes this page from the docstrings.
"""


class Entry(NamedTuple):
    """A name, how it is written in use, and what its docstring says."""

    name: str
    usage: str
    doc: str | None
    is_field: bool = False


@cache
def syntax_of(module):
    return ast.parse(Path(sys.modules[module].__file__).read_bytes())


def assignments(body):
    """Each name that these statements set or declare, with its annotation, its value and the string below it."""
    for node, below in pairwise([*body, None]):
        if isinstance(node, ast.Assign | ast.AnnAssign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            text = below.value.value if isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant) else None
            yield ast.unparse(target), getattr(node, "annotation", None), node.value, text and inspect.cleandoc(text)


def class_syntax(cls):
    body = syntax_of(cls.__module__).body
    return next(node for node in body if isinstance(node, ast.ClassDef) and node.name == cls.__name__)


def type_text(annotation):
    """Without quotes, and without what only a validator reads."""
    while isinstance(annotation, ast.Subscript) and ast.unparse(annotation.value) in ("Annotated", "ClassVar"):
        annotation = annotation.slice.elts[0] if isinstance(annotation.slice, ast.Tuple) else annotation.slice
    return annotation.value if isinstance(annotation, ast.Constant) else ast.unparse(annotation)


def call_text(name, function, bound=False):
    """Parameters with their defaults, and the result's type as the source writes it."""
    signature = inspect.signature(function)
    shown = [one for one in list(signature.parameters.values())[bound:] if not one.name.startswith("_")]
    text = name + str(inspect.Signature([one.replace(annotation=one.empty) for one in shown]))
    text = re.sub(r"=<.*?>(?=[,)])", "=…", text)
    if inspect.isclass(function):
        return text
    result = result_text(function)
    return text if result in (None, "None") else f"{text} -> {result}"


def result_text(function):
    source = inspect.getsource(function)
    node = ast.parse(f"if True:\n{source}").body[0].body[0] if source[0] == " " else ast.parse(source).body[0]
    return node.returns and type_text(node.returns)


def fields_of(cls, base):
    """Declared fields, and those attributes that the constructor sets and describes."""
    body = class_syntax(base).body
    for name, annotation, _, doc in assignments(body):
        if issubclass(cls, BaseModel) and name in cls.model_fields:
            field = cls.model_fields[name]
            default = field.get_default(call_default_factory=True)
            usage = f"{name}: {type(default).__name__}" if isinstance(default, BaseModel) else f"{name} = {default!r}"
            yield Entry(name, name if field.is_required() else usage, field.description or doc, True)
        elif annotation:
            yield Entry(name, f"{name}: {type_text(annotation)}", doc, True)
    for node in body:
        if isinstance(node, ast.FunctionDef) and node.name == "__init__":
            for target, _, _, doc in assignments(node.body):
                if doc and target.startswith("self."):
                    yield Entry(target[5:], target[5:], doc, True)


def members_of(cls):
    found = {}
    for base in reversed(cls.__mro__):
        if not base.__module__.startswith("relaylab."):
            continue
        found |= {entry.name: entry for entry in fields_of(cls, base)}
        for name, member in vars(base).items():
            if name.startswith(("_", "model_")):
                continue
            if isinstance(member, property | cached_property):
                function = member.fget if isinstance(member, property) else member.func
                usage = f"{name}: {result_text(function)}"
            elif isinstance(member, classmethod | staticmethod):
                function = getattr(base, name)
                usage = call_text(f"{cls.__name__}.{name}", function)
            elif inspect.isfunction(member):
                function, usage = member, call_text(name, member, bound=True)
            else:
                continue
            doc = function.__doc__ or (name in found and found[name].doc)
            abstract = "Abstract. " * (name in getattr(cls, "__abstractmethods__", ()))
            found[name] = Entry(name, usage, abstract + inspect.cleandoc(doc) if doc else None)
    return [entry for name, entry in found.items() if not name.startswith("_")]


def class_entry(name, cls):
    # Not __doc__, which dataclasses and named tuples make up for themselves.
    doc = ast.get_docstring(class_syntax(cls))
    if issubclass(cls, Exception):
        return Entry(name, f"class {name}({cls.__base__.__name__})", doc)
    if issubclass(cls, BaseModel) or Protocol in cls.__bases__ or inspect.isabstract(cls):
        return Entry(name, f"class {name}", doc)
    usage = call_text(name, cls)
    if dataclasses.is_dataclass(cls) and "=" not in usage:
        usage = name  # Its fields, listed below it, say as much.
    return Entry(name, f"class {usage}", doc)


def constant_entry(package, name, value):
    modules = sorted(module for module in sys.modules if module.startswith(package.__name__))
    found = [one for module in modules for one in assignments(syntax_of(module).body) if one[0] == name]
    _, annotation, _, doc = max(found, key=lambda one: bool(one[3]))
    usage = f"{name} = {value}" if isinstance(value, int | float) else name
    return Entry(name, f"{name}: {type_text(annotation)}" if annotation else usage, doc)


def entries_of(package):
    """Each public name with its members: functions, then classes, then constants."""
    functions, classes, constants = [], [], []
    for name in sorted(package.__all__):
        thing = getattr(package, name)
        if inspect.isclass(thing):
            classes.append((class_entry(name, thing), members_of(thing)))
        elif callable(thing):
            functions.append((Entry(name, call_text(name, thing), inspect.getdoc(thing)), []))
        else:
            constants.append((constant_entry(package, name, thing), []))
    return functions + classes + constants


def markdown(doc):
    """A docstring's paragraphs, each on one line, with examples and indented blocks kept as they are."""
    blocks = []
    for block in (doc or "").split("\n\n"):
        if block.startswith(">>>"):
            blocks.append(f"```pycon\n{block}\n```")
        else:
            blocks.append(block if block.startswith("    ") else " ".join(block.replace("``", "`").split()))
    return blocks


def items(members):
    """A line for each member. Fields that have no docstring of their own share one."""
    for described, group in groupby(members, lambda one: bool(one.doc)):
        if described:
            yield from (f"- `{one.usage}` — {' '.join(markdown(one.doc))}" for one in group)
        else:
            yield "- " + ", ".join(f"`{one.usage}`" for one in group)


def render():
    blocks = [OPENING.rstrip(), " · ".join(f"[{name}](#relaylab{name.replace('.', '')})" for name in PACKAGES)]
    for package in (import_module(f"relaylab.{name}") for name in PACKAGES):
        blocks += [f"## {package.__name__}", *markdown(inspect.getdoc(package))]
        for entry, members in entries_of(package):
            first, *rest = markdown(entry.doc)
            blocks += [f"**`{entry.usage}`** — {first}", *rest]
            if members:
                blocks.append("\n".join(items(members)))
    return "\n\n".join(blocks) + "\n"


def undocumented(name):
    """A class's docstring may speak for its fields, except in the modem and in the agents' views."""
    for entry, members in entries_of(import_module(f"relaylab.{name}")):
        every_field = name == "modem" or entry.name.endswith("View")
        if not entry.doc:
            yield entry.name
        yield from (f"{entry.name}.{one.name}" for one in members if not one.doc and (every_field or not one.is_field))


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_has_a_docstring(package):
    assert list(undocumented(package)) == []


def test_the_reference_says_what_the_docstrings_say():
    assert PAGE.read_text(encoding="utf-8") == render(), "python tests/test_reference.py writes it again"


def key_rows(section, prefix=""):
    for name, field in type(section).model_fields.items():
        if isinstance(value := getattr(section, name), BaseModel):
            yield from key_rows(value, f"{name}.")
        else:
            default = "" if value in (None, {}, ()) else f"`{toml_value(value)}`"
            yield f"| `{prefix}{name}` | {default} | {field.description.removesuffix('.')} |\n"


def with_todays_keys():
    head = "| Key | Default | |\n|---|---|---|\n"
    before, _, rest = KEYS_PAGE.read_text(encoding="utf-8").partition(head)
    return before + head + "".join(key_rows(Scenario())) + rest[rest.index("\n\n") + 1 :]


def test_the_table_of_keys_says_what_the_fields_say():
    assert KEYS_PAGE.read_text(encoding="utf-8") == with_todays_keys(), "python tests/test_reference.py writes it again"


def modules_with_examples():
    paths = (path for folder in SOURCE for path in sorted((ROOT / folder).rglob("*.py")))
    names = (path.relative_to(ROOT).with_suffix("").parts for path in paths if b">>> " in path.read_bytes())
    return [".".join(("relaylab", *parts)).removesuffix(".__init__") for parts in names]


@pytest.mark.parametrize("name", modules_with_examples())
def test_the_examples_in_docstrings_are_true(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = import_module(name)
    failed, attempted = doctest.testmod(module, verbose=False)
    # Counted in the source as well, because doctest overlooks some places, such as a constant's docstring.
    assert (failed, attempted) == (0, len(re.findall(r"(?m)^ *>>> ", inspect.getsource(module))))


@cache
def project_files():
    return [*ROOT.glob("*.*"), *(path for folder in FOLDERS for path in (ROOT / folder).rglob("*"))]


def missing_paths(text):
    """What leads nowhere: a path from the root, such as docs/results.md, or the end of a page's or module's path."""
    start = r"(?<![\w/.*{}-])"
    rooted = re.findall(rf"{start}(?:{'|'.join(FOLDERS)})/[\w/.-]*\w", text)
    ends = re.findall(rf"{start}(?:\w[\w/-]*\.md|\w+/[\w/]+\.py)\b", text)
    missing = {path for path in rooted if not (ROOT / path).exists()}
    return missing | {end for end in ends if not any(path.as_posix().endswith(f"/{end}") for path in project_files())}


def test_a_path_that_leads_nowhere_is_noticed():
    # In pieces, or the next test would find them here.
    gone = {"/".join(["docs", "gone"]), "/".join(["captures", "gone.py"]), ".".join(["gone", "md"])}
    sound = "docs/results.md, results.md, tests/support, captures/utah.py, mine.py and runs/docs/x"
    assert missing_paths(f"{sound}, but not {', '.join(gone)}.") == gone


def test_every_cited_path_exists():
    """In docstrings, comments and messages, and in the manual. Stored samples stay as they were written."""
    kinds = (".py", ".toml", ".md", ".js", ".html", ".cpp")
    texts = [path for path in project_files() if path.suffix in kinds and ROOT / "tests" / "stored" not in path.parents]
    found = ((path, missing_paths(path.read_text(encoding="utf-8"))) for path in texts)
    assert [f"{path.relative_to(ROOT)} cites {name}" for path, names in found for name in sorted(names)] == []


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
    KEYS_PAGE.write_text(with_todays_keys(), encoding="utf-8")
