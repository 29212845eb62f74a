"""Gives SUMO a scenario's files with their outputs turned off."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from xml.parsers import expat
from xml.sax.saxutils import XMLGenerator
from xml.sax.xmlreader import AttributesImpl

from simgrad._base.files import is_file
from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.markup import document, element_text
from simgrad.traffic._sumo.references import (
    input_attribute,
    is_endless_flow,
    output_attributes,
    references_of,
    with_references,
)
from simgrad.traffic._sumo.scratch import Scratch
from simgrad.traffic._sumo.xml import DAY, Element, feed

STAGED = "inputs"
"""The name under which a run must link the staged folder into its own."""

# SUMO splits its lists of files at commas, and expands ${NAME} and %20 in them.
PLAIN_PATH = re.compile(r"[^,;%$]*")

Held = Mapping[Path, Sequence[Element]]
"""The elements that SUMO gets in place of some files' own."""


class StagedFiles:
    """Files are linked where that will do. Only those that must change are copied, and once."""

    def __init__(self, config: Config, held: Held | None = None) -> None:
        self._config, self._held = config, held or {}
        self._scratch = Scratch()
        self._names: dict[tuple[Path, str], str] = {}
        self.folder = self._scratch.folder
        self.options = {option: self._listed(own) for option, own in config.file_lists().items()}

    def with_original_names(self, text: str) -> str:
        for (folder, original), name in self._names.items():
            text = text.replace(f"{STAGED}/{name}", str(folder / original))
        return text

    def _listed(self, paths: Sequence[Path]) -> list[str]:
        names = (self._write(p) if p in self._held else self._stage(p.absolute()) for p in paths)
        return [str(STAGED / Path(name)) for name in names]

    def _write(self, path: Path) -> str:
        def edited(element: Element, parent: Element) -> Element:
            own = replace(element, attributes=dict(element.attributes))
            self._edit(own, parent)
            return replace(own, children=[edited(child, own) for child in own.children])

        self._names[path.parent.resolve(), path.name] = name = self._new_name(path) + ".xml"
        root = Element("routes" if path in self._config.routes else "additional", {}, path, 1)
        texts = (element_text(edited(element, root)) for element in self._held[path])
        (self.folder / name).write_text(document(root.tag, texts), encoding="utf-8")
        return name

    def _new_name(self, path: Path) -> str:
        return f"{len(self._names)}-" + re.sub(r"[^\w.-]", "_", path.name[-100:], flags=re.ASCII)

    def _stage(self, path: Path) -> str:
        """Return an absolute path, or a name in the staged folder."""
        if not is_file(path):
            return str(path)
        if (key := (path.parent.resolve(), path.name)) in self._names:
            return self._names[key]
        must_change = any(self._must_change(own) for own in with_references([path]))
        has_inputs = bool(references_of(path).inputs)
        if has_inputs and not must_change and PLAIN_PATH.fullmatch(str(path)):
            return str(path)
        name = self._new_name(path)
        if must_change or has_inputs:
            self._names[key] = name = name.removesuffix(".gz")
            copy_xml(path, self.folder / name, self._edit)
        else:
            self._names[key] = name
            (self.folder / name).symlink_to(path)
        return name

    def _must_change(self, path: Path) -> bool:
        found = references_of(path, with_flows=self._config.end is None)
        return found.has_outputs or found.has_endless_flows

    def _edit(self, element: Element, parent: Element) -> None:
        tag, attributes = element.tag, element.attributes
        attributes.update(dict.fromkeys(output_attributes(tag, attributes), "NUL"))
        attributes.pop("edgesFile", None)  # It only filters an output.
        if name := input_attribute(tag, attributes):
            attributes[name] = self._stage(element.path.parent / attributes[name])
        # With no end to the scenario, such a flow lasts a day. It must not last to the end we set.
        if self._config.end is None and is_endless_flow(tag, attributes, parent.tag):
            is_timed = attributes.get("begin", "0").lstrip()[:1].isdigit()
            begin = element.time("begin", self._config.begin) if is_timed else self._config.begin
            attributes["end"] = str(begin + DAY)


def copy_xml(source: Path, target: Path, edit: Callable[[Element, Element], None]) -> None:
    """Stream a file to another. `edit` gets each element with its parent, and may change it."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    stack = [Element("", {}, source, 0)]
    with target.open("w", encoding="utf-8") as file:
        writer = XMLGenerator(file, short_empty_elements=True)

        def start(tag: str, attributes: dict[str, str]) -> None:
            stack.append(Element(tag, attributes, source, parser.CurrentLineNumber))
            edit(stack[-1], stack[-2])
            writer.startElement(tag, AttributesImpl(attributes))

        parser.StartElementHandler = start
        parser.EndElementHandler = lambda _: writer.endElement(stack.pop().tag)
        parser.CharacterDataHandler = writer.characters
        feed(parser, source)
