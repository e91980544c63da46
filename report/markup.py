"""The parts of a page. Each escapes the text that it is given."""

import os
import re
from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape, unescape
from pathlib import Path
from urllib.parse import quote

MARK = '<!doctype html>\n<html lang="en" data-maker="relaylab">'


def asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def page(title: str, body: Iterable[str], scripts: Sequence[str] = ()) -> str:
    code = "".join(f"<script>{asset(name)}</script>" for name in ("tables.js", *scripts))
    return (
        f'{MARK}<head><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{asset("style.css")}</style></head>'
        f"<body>{''.join(body)}{code}</body></html>\n"
    )


def tag(name: str, text: str, kind: str = "") -> str:
    return f"<{name}{kind and f' class={kind}'}>{escape(text)}</{name}>\n"


def table(headings: Sequence[str], rows: Iterable[Iterable[str]], numbers: bool = False) -> str:
    lines = ["".join(tag("th", cell) for cell in headings), *("".join(tag("td", c) for c in row) for row in rows)]
    body = "".join(f"<tr>{line}</tr>" for line in lines if line)
    return f"<div class=scroll><table{' class=numbers' * numbers}>{body}</table></div>\n"


def picture(svg: bytes, description: str, narrow: bytes | None = None, below_px: int = 0) -> str:
    """``narrow`` is shown in its place on screens of up to ``below_px``."""
    source = f'<source media="(max-width: {below_px}px)" srcset="{_address(narrow)}">' if narrow else ""
    return f'<picture>{source}<img alt="{escape(description)}" src="{_address(svg)}"></picture>\n'


def _address(svg: bytes) -> str:
    return f"data:image/svg+xml;base64,{b64encode(svg).decode()}"


def link(path: str | os.PathLike[str], text: str) -> str:
    """``path`` is a file's, from the page's folder."""
    return f'<a href="{quote(os.fsencode(Path(path).as_posix()))}">{escape(text)}</a>'


def bullets(lines: Iterable[str], kind: str = "") -> str:
    items = "".join(tag("li", line) for line in lines)
    return items and f"<ul{kind and f' class={kind}'}>{items}</ul>\n"


def folded(title: str, parts: Iterable[str]) -> str:
    return f"<details>{tag('summary', title)}{''.join(parts)}</details>\n"


def with_contents(opening: Iterable[str], parts: Iterable[str], prefix: str = "") -> str:
    """Puts a list of the parts' headings between them and the opening. Users' text is escaped, so it has none."""
    entries: list[str] = []

    def named(heading: re.Match[str]) -> str:
        name = heading[1] or prefix + re.sub(r"\W+", "-", unescape(heading[2]).lower())
        entries.append(f'<li><a href="#{name}">{heading[2]}</a></li>')
        return f'<h2 id="{name}">{heading[2]}</h2>'

    rest = re.sub(r"<h2(?: id=([^>]+))?>(.*?)</h2>", named, "".join(parts))
    return f"{''.join(opening)}<nav><h2>Contents</h2><ul>{''.join(entries)}</ul></nav>{rest}"
