"""Ids as spreadsheets and people change them."""

import difflib
import re
from collections.abc import Container, Iterable

# These keep a spreadsheet from taking "-12#1" for a formula, and "007" for a number.
_PROTECTED = re.compile(r"""'(.+)|="(.*)"|=(-.+)""")


def unprotected(text: str) -> str:
    found = _PROTECTED.fullmatch(text)
    return found[found.lastindex or 0] if found else text


def spelling_in(known: Container[str], name: str) -> str | None:
    """Return the id that a cell means. A data frame writes the id 12 as 12.0."""
    if name in known:
        return name
    bare = unprotected(name).replace("\N{MINUS SIGN}", "-")
    return next((own for own in (bare, bare.removesuffix(".0")) if own in known), None)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a question that offers the nearest of the known names, if any is near."""

    def bare(text: str) -> str:
        return text.casefold().lstrip("0").partition("#")[0]

    names, wanted = list(known), bare(name)
    alike = [own for own in names if bare(own) == wanted]
    near = difflib.get_close_matches(name[:200], alike or names, 1, 0.0 if alike else 0.7)
    return f'Did you mean "{near[0]}"? ' if near else ""
