"""Reads SUMO's XML into elements that know their file and line."""

import gzip
import math
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

from simgrad._base.errors import InputError
from simgrad._base.files import is_file
from simgrad._base.memory import check_fits
from simgrad.traffic._sumo.spelling import right_spelling

DAY = 86_400.0
MAX_BYTES = 1 << 30
MAX_DEPTH = 64
MAX_INCLUDES = 1000
WRAPPERS = ("routes", "additional", "add")

_CHUNK = 1 << 20
_BYTES_PER_ELEMENT = 400
_CUT_DOWN = "Cut the scenario down to the area and the hours that you want to retime."
# An editor may leave empty lines above the declaration, which XML wants first.
_LATE_DECLARATION = re.compile(rb"\A(\xef\xbb\xbf|)(\s+)(<\?xml[^>]*>)")
_SECONDS_IN = (1, 60, 3600, 86400)
_TRUE = {"true", "1", "yes", "on", "x", "t"}
_FALSE = {"false", "0", "no", "off", "-", "f"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def parse_number(text: str) -> float | None:
    """Unlike `float`, this takes no "nan", "inf" or "1_0"."""
    if _NUMBER.fullmatch(text.strip()) and math.isfinite(value := float(text)):
        return value
    return None


@dataclass(slots=True, eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    path: Path
    line: int
    children: list["Element"] = field(default_factory=list)
    content: str = ""

    def message(self, problem: str, advice: str) -> str:
        name = f' "{self.attributes["id"]}"' if "id" in self.attributes else ""
        return f"{self.path}, line {self.line}: {self.tag}{name} {problem}.\n{advice}"

    def fail(self, problem: str, advice: str = "Correct it in that file.") -> NoReturn:
        raise InputError(self.message(problem, advice))

    def __contains__(self, name: str) -> bool:
        return name in self.attributes

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def text(self, name: str, default: str | None = None) -> str:
        value = self.attributes.get(name, default)
        if value is None:
            self.fail(f'has no "{name}"', "Add that attribute.")
        return value

    def words(self, name: str) -> list[str]:
        return self.text(name, "").split()

    def number(
        self, name: str, default: float | None = None, *, low: float = -1e9, high: float = 1e9
    ) -> float:
        if default is not None and name not in self.attributes:
            return default
        value = parse_number(self.text(name))
        if value is None:
            self.refuse(name, "a number, with a point for decimals")
        if not low <= value <= high:
            self.refuse(name, f"a number from {low:g} to {high:g}")
        return value

    def integer(self, name: str, default: int | None = None, *, low: int = 0) -> int:
        value = self.number(name, default, low=low)
        if value != int(value):
            self.refuse(name, "a whole number")
        return int(value)

    def time(self, name: str, default: float | None = None) -> float:
        """Read seconds, or [days:]hours:minutes:seconds."""
        if default is not None and name not in self.attributes:
            return default
        text = self.text(name).strip()
        parts = [parse_number(part) for part in text.removeprefix("-").split(":")]
        numbers = [part for part in parts if part is not None and 0 <= part <= 1e15]
        if len(numbers) != len(parts) or len(parts) not in (1, 3, 4):
            self.refuse(name, "seconds, or hours:minutes:seconds")
        seconds = sum(n * unit for n, unit in zip(reversed(numbers), _SECONDS_IN, strict=False))
        return -seconds if text.startswith("-") else seconds

    def flag(self, name: str, default: bool = False) -> bool:
        text = self.text(name, str(default)).strip().lower()
        if text not in _TRUE | _FALSE:
            self.refuse(name, "true or false")
        return text in _TRUE

    def refuse(self, name: str, wanted: str) -> NoReturn:
        self.fail(f'has {name}="{self.attributes[name][:80]}"', f"Write {wanted}.")


def read_xml(path: Path) -> Element:
    """Return the root of a file, gzipped or not, with its includes spliced in."""
    return _XmlReader().read(path, ())


def root_tag(path: Path) -> str:
    """Return the name of a file's root, without parsing the rest."""

    class FoundError(Exception):
        pass

    def start(tag: str, _: object) -> None:
        raise FoundError(tag)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    try:
        feed(parser, path)
    except FoundError as found:
        return str(found)
    return ""


def feed(parser: expat.XMLParserType, path: Path) -> None:
    """Stream one file through a parser, with the limits and the errors of `read_xml`."""
    _XmlReader().feed(parser, path)


def chunks_of(path: Path) -> Iterator[bytes]:
    """Yield the bytes of a file, gzipped or not."""
    return _XmlReader().chunks(path)


def _check_spelling(element: Element) -> None:
    for name in (element.tag, *element.attributes):
        if (right := right_spelling(name)) != name:
            element.fail(f'has "{name}" in the wrong letter case', f'Write "{right}".')


class _XmlReader:
    def __init__(self) -> None:
        self._bytes = self._elements = self._includes = 0

    def read(self, path: Path, including: tuple[Path, ...]) -> Element:
        root, parents = self._parse(path)
        for parent in parents:
            parent.children = [
                spliced
                for child in parent.children
                for spliced in self._splice(child, (*including, path.resolve()))
            ]
        return root

    def _splice(self, element: Element, including: tuple[Path, ...]) -> list[Element]:
        if element.tag != "include":
            return [element]
        target = element.path.parent / element.text("href")
        self._includes += 1
        if not is_file(target):
            element.fail(f"names {target}, which is not a file", "Correct its href.")
        if target.resolve() in including:
            element.fail(f"leads back to {target}", "Remove the circular include.")
        if self._includes > MAX_INCLUDES or len(including) > MAX_DEPTH:
            element.fail(
                f"is past the limit of {MAX_INCLUDES} includes, {MAX_DEPTH} deep", "Join the files."
            )
        root = self.read(target, including)
        return root.children if root.tag in WRAPPERS else [root]

    def _parse(self, path: Path) -> tuple[Element, list[Element]]:
        """Return the root, and the elements that hold an include."""
        parser = expat.ParserCreate()
        parser.buffer_text = True
        stack = [Element("", {}, path, 0)]
        parents: dict[Element, None] = {}
        checked: set[str] = set()

        def start(tag: str, attributes: dict[str, str]) -> None:
            element = Element(tag, attributes, path, parser.CurrentLineNumber)
            if len(stack) > MAX_DEPTH:
                element.fail(f"is nested more than {MAX_DEPTH} deep", "Close the tags before it.")
            if tag not in checked or not checked.issuperset(attributes):
                _check_spelling(element)
                checked.update((tag, *attributes))
            if tag == "include":
                parents[stack[-1]] = None
            self._elements += 1
            stack[-1].children.append(element)
            stack.append(element)

        def note_text(text: str) -> None:
            if not text.isspace():
                stack[-1].content = text.strip()

        parser.StartElementHandler = start
        parser.EndElementHandler = lambda _: stack.pop()
        parser.CharacterDataHandler = note_text
        self.feed(parser, path)
        return stack[0].children[0], list(parents)

    def feed(self, parser: expat.XMLParserType, path: Path) -> None:
        def refuse_entity(*_: object) -> None:
            raise InputError(
                f"{path}, line {parser.CurrentLineNumber}: the file declares an XML entity.\n"
                "Write its text out, or use <include href=...>."
            )

        parser.EntityDeclHandler = refuse_entity
        try:
            for number, chunk in enumerate(self.chunks(path)):
                parser.Parse(chunk if number else _LATE_DECLARATION.sub(rb"\1\3\2", chunk, 1))
            parser.Parse(b"", True)
        except expat.ExpatError as error:
            raise InputError(
                f"{path}, line {error.lineno}: this is not well-formed XML "
                f"({expat.ErrorString(error.code)}).\n"
                "Check that the file is whole, and in the encoding that it declares."
            ) from None
        except InputError:
            raise
        except (LookupError, ValueError) as error:
            raise InputError(f"{path}: {error}.\nSave the file as UTF-8.") from None

    def chunks(self, path: Path) -> Iterator[bytes]:
        if not is_file(path):
            raise InputError(f"{path}: there is no such file.\nCheck the name and the folder.")
        try:
            if not path.stat().st_size:
                raise InputError(f"{path}: the file is empty, so not well-formed XML.\nRestore it.")
            with path.open("rb") as file:
                zipped = file.peek(2)[:2] == b"\x1f\x8b"
                stream = gzip.GzipFile(fileobj=file) if zipped else file
                _check_size(path, self._bytes + path.stat().st_size)
                while chunk := stream.read(_CHUNK):
                    self._bytes += len(chunk)
                    _check_size(path, self._bytes)
                    needed = self._elements * _BYTES_PER_ELEMENT
                    check_fits(f"{path}: reading it", needed, _CUT_DOWN)
                    yield chunk
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{path}: the file cannot be read ({error}).\nCheck that it is whole and readable."
            ) from None


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        problem = f"the file holds more than {MAX_BYTES >> 20} MiB of XML"
        raise InputError(f"{path}: {problem}.\n{_CUT_DOWN}")
