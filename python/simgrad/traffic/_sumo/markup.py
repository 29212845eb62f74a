"""Writes XML as text, which is many times faster than through a tree."""

from collections.abc import Iterable, Mapping
from xml.sax.saxutils import quoteattr

from simgrad.traffic._sumo.xml import Element

_INDENT = "    "


def attribute_text(attributes: Mapping[str, str]) -> str:
    return "".join(f" {name}={quoteattr(value)}" for name, value in attributes.items())


def xml_text(tag: str, attributes: Mapping[str, str], children: Iterable[str] = ()) -> str:
    inner = "".join(f"\n{child}" for child in children).replace("\n", f"\n{_INDENT}")
    return f"<{tag}{attribute_text(attributes)}" + (f">{inner}\n</{tag}>" if inner else "/>")


def element_text(element: Element) -> str:
    return xml_text(element.tag, element.attributes, map(element_text, element.children))


def document(tag: str, children: Iterable[str], attributes: Mapping[str, str] | None = None) -> str:
    root = xml_text(tag, attributes or {}, children)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n'
