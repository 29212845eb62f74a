"""Rules for the repository that the linters cannot hold."""

import re

from support.paths import ROOT


def test_no_test_file_is_imported():
    """Shared code belongs in tests/support."""
    imports = re.compile(r"^\s*(?:from|import) (?:tests\.)?test_\w+", re.MULTILINE)
    files = (ROOT / "tests").rglob("*.py")
    assert [path.name for path in files if imports.search(path.read_text(encoding="utf-8"))] == []
