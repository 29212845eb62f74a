"""Where the tests find the checkout, its stored files, and real data if there is any."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/stored"
SHARED = ROOT.parent / "shared"
