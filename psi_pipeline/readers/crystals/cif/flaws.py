"""Broken CIF syntax, and what can be left out of a block to get past it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import gemmi

_SEMICOLON = re.compile(r"^;", re.M)
_LONE_TAG = re.compile(r"(?:^|\n)[ \t]*_\S+\s*\Z")
_ITEM_START = re.compile(r"^[ \t]*(?:_\S|loop_(?!\S)|data_)", re.M | re.I)
_COMMENT = re.compile(r"^[ \t]*#.*", re.M)
_LOOP_HEADING = re.compile(r"\s*loop_((?:\s+_\S+)*)", re.I)
# Also without its first underscore, which may be the flaw.
_TAG_THAT_MATTERS = re.compile(
    r"(?<!\S)_?(?:cell[._](?:length|angle|modulation)|atom_sites?[._](?!aniso|solution)"
    r"|symmetry[._](?!cell_setting)|space_group[._](?!crystal_system))",
    re.I,
)
_OPERATOR = re.compile(r"""^[\s\d'"]*(?:[-+\d/. ]*[xyz][-+\d/. xyz]*(?:,|['"]?\s*$)){3}""", re.I)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?(?:\(\d+\))?", re.I)
_WORD = re.compile(r"""'[^']*'|"[^"]*"|\S+""")
_UNQUOTED_FORMULA = re.compile(r"([ \t]*_chemical_formula[._]sum[ \t]+)(\w[\w. ]*)(\s*)", re.I)


class TextField(NamedTuple):
    start: int
    end: int
    is_closed: bool


def text_fields(text: str) -> Iterator[TextField]:
    """A semicolon after a lone tag opens a field. One that was left open ends at the next item."""
    if ";" not in text:
        return
    marks = [match.start() for match in _SEMICOLON.finditer(text)]
    i = 0
    while i < len(marks):
        start, end = marks[i], marks[i + 1] if i + 1 < len(marks) else len(text)
        is_closed = end < len(text) and not _LONE_TAG.search(text[max(start, end - 200) : end])
        if not is_closed and (item := _ITEM_START.search(text, start, end)):
            end = item.start()
        yield TextField(start, end + is_closed, is_closed)
        i += 1 + is_closed


def outside_text(pattern: re.Pattern[str], text: str) -> Iterator[re.Match[str]]:
    """The matches that are not within a text field."""
    start = 0
    for field in text_fields(text):
        yield from pattern.finditer(text, start, field.start)
        start = field.end
    yield from pattern.finditer(text, start)


def _items(block: str) -> list[str]:
    """The block cut into its first line, pairs and loops, each with what trails it."""
    cuts, previous, in_heading = [0], 0, False
    for match in outside_text(_ITEM_START, block):
        words = _COMMENT.sub("", block[previous : match.start()]).lower().split()
        is_tag = match[0].lstrip().startswith("_")
        in_heading = in_heading and is_tag and all(w[0] == "_" or w == "loop_" for w in words)
        if not in_heading and match.start():
            cuts.append(match.start())
            in_heading = not is_tag
        previous = match.start()
    return [block[start:end] for start, end in zip(cuts, [*cuts[1:], len(block)])]


def _is_sound(item: str) -> bool:
    try:
        gemmi.cif.read_string(item if item.startswith("data_x") else "data_x\n" + item, 0)
    except (ValueError, RuntimeError):
        return False
    return True


def _width(item: str) -> int:
    """The columns of a loop; 0 for anything else."""
    heading = _LOOP_HEADING.match(_COMMENT.sub("", item))
    return len(heading[1].split()) if heading else 0


def _may_matter(item: str, site_width: int) -> bool:
    """Whether it holds a tag that is read, or a line that could be a stray site or operator."""
    item, width = _COMMENT.sub("", item), _width(item)
    if _TAG_THAT_MATTERS.search(item) or re.search(r"\sdata_", item, re.I):
        return True
    for line in item.splitlines()[1:]:
        words = _WORD.findall(line[:1000])
        numbers = [word for word in words if _NUMBER.fullmatch(word)]
        if len(words) == site_width != width and len(numbers) >= 3:
            return True
        if not width and sum("." in word for word in numbers) >= 3:
            return True
        if len(line) < 100 and _OPERATOR.match(line):
            return True
    return False


def without_harmless_flaws(block: str) -> tuple[str, list[str]]:
    """The block with such items blanked, line for line, and their names. Other flaws stay."""
    items, names = _items(block), []
    sites = (item for item in items if re.search(r"_atom_site[._](fract|cartn)_x", item, re.I))
    site_width = max(map(_width, sites), default=0)
    for i, item in enumerate(items):
        if _is_sound(item) or _may_matter(item, site_width):
            continue
        tag = re.search(r"(?<!\S)_\S+", item)
        names.append(tag[0][:60] if tag else "a line without a tag")
        if formula := _UNQUOTED_FORMULA.fullmatch(item):  # still good for checking the contents
            items[i] = "{}'{}'{}".format(*formula.groups())
        else:
            items[i] = ("" if i else "data_x") + "\n" * item.count("\n")
    return "".join(items), names
