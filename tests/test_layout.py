"""The rules of the test suite itself."""

import re

from support.paths import ROOT
from support.quick import breadth_first


def test_no_test_file_is_imported():
    """Shared code belongs in tests/support."""
    imports = re.compile(r"^\s*(?:from|import) (?:tests\.)?test_\w+", re.MULTILINE)
    files = (ROOT / "tests").rglob("*.py")
    assert [path.name for path in files if imports.search(path.read_text(encoding="utf-8"))] == []


def test_a_quick_run_goes_through_files_then_functions_then_cases_and_slow_tests_last():
    names = ["a::f[1]", "a::f[2]", "a::g", "a::h", "b::slow", "b::k[1]", "b::k[2]", "c::m"]
    assert sorted(names, key=breadth_first(names, {"b::slow": 5.0, "a::g": 0.1})) == [
        *("a::f[1]", "b::k[1]", "c::m", "a::g", "b::k[2]", "a::h", "a::f[2]", "b::slow")
    ]
