"""The `simgrad` command, run as a user would run it."""

import subprocess
import sys


def command(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", "simgrad", *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
        **options,
    )
