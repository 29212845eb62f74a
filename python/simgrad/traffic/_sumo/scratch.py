"""A temporary folder whose files and processes end with this process, however it ends."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

# No handler of ours runs on SIGKILL. But the system then closes our end of the pipe that this
# shell reads, and it removes the folder and kills its process group, which the programs join.
# A program that is still starting may make a file just as the folder goes, so it tries again.
_CLEANER = 'read -r line; for try in 1 2 3 4 5; do rm -rf -- "$1" && break; done; kill -s KILL 0'
_POLLING_SECONDS = 0.002


class Scratch:
    """Use it in a `with`, or keep it for as long as the folder is needed."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="simgrad-")).absolute()
        # A group of its own also keeps Ctrl-C from ending SUMO with half an output.
        self._cleaner = subprocess.Popen(
            ["/bin/sh", "-c", _CLEANER, "simgrad-guard", self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        self._close = weakref.finalize(self, _close, self._cleaner, self.folder, os.getpid())

    def __enter__(self) -> Self:
        return self

    def close(self, *_: object) -> None:
        self._close()

    __exit__ = close

    def run(
        self, command: Sequence[str], environment: Mapping[str, str], stop: threading.Event
    ) -> tuple[int, str]:
        """Run a program in the folder until it ends or `stop` is set. Return status and errors."""
        errors = self.folder / "errors.txt"
        with (
            errors.open("wb") as file,
            subprocess.Popen(
                command,
                cwd=self.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=file,
                process_group=self._cleaner.pid,
            ) as process,
        ):
            try:
                while process.poll() is None and not stop.wait(_POLLING_SECONDS):
                    pass
            finally:
                process.kill()
        return process.returncode, errors.read_text(errors="replace").strip()

    def check_room(self) -> None:
        """Raise OSError if the disk is full, which SUMO itself does not report."""
        (self.folder / "room").write_bytes(bytes(1 << 16))


def _close(cleaner: subprocess.Popen[bytes], folder: Path, owner: int) -> None:
    if os.getpid() != owner:  # A forked child must leave the folder to its parent.
        return
    with contextlib.suppress(ProcessLookupError):
        os.killpg(cleaner.pid, signal.SIGKILL)
    cleaner.communicate()
    shutil.rmtree(folder, ignore_errors=True)
