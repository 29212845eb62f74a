"""Run clang-tidy on sources, a folder at a time. The first argument is a configured build.

Most of the time for one source goes to parsing the libraries. So the sources of a folder are copied
into one file. They are not included, because several checks look only at the main file.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# The check for duplicate includes forgets them at any change to a macro.
SEPARATOR = b"#undef SIMGRAD_NEXT_SOURCE\n"

Flags = tuple[str, ...]


def may_have_an_unused_using(source: Path) -> bool:
    """In a joined file, a use in another source would hide that."""
    code = re.sub(r"//.*", "", source.read_text(encoding="utf-8"))
    names = re.findall(r"^using [\w:]+::(\w+);", code, re.MULTILINE)
    return not all(re.search(rf"(?<!::)\b{name}\b", code) for name in names)


def groups_of(build: Path, wanted: set[Path]) -> list[tuple[Flags, list[Path]]]:
    """Return the sources that share a folder and flags. The kernels count as one folder."""
    groups = defaultdict(list)
    for entry in json.loads((build / "compile_commands.json").read_text()):
        source, command = Path(entry["file"]).resolve(), shlex.split(entry["command"])
        if source not in wanted:
            continue
        folder = None if source.name.endswith(".isa.cpp") else source.parent
        flags = tuple(command[1 : command.index("-o")])
        groups[flags, source if may_have_an_unused_using(source) else folder].append(source)
    return [(flags, sorted(sources)) for (flags, _), sources in groups.items()]


def tidy(*arguments: str | Path) -> subprocess.CompletedProcess[str]:
    command = ["clang-tidy", "--quiet", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def pass_apart(build: Path, sources: list[Path]) -> bool:
    done = tidy("-p", build, *sources)
    if done.returncode:
        print(done.stdout, done.stderr)
    return done.returncode == 0


def pass_together(build: Path, flags: Flags, sources: list[Path], number: int) -> bool:
    joined = build / f"joined-{number}.cpp"
    joined.write_bytes(SEPARATOR.join(source.read_bytes() for source in sources))
    done = tidy(joined, "--", *flags, *(f"-iquote{source.parent}" for source in sources))
    if done.returncode == 0:
        return True
    # Apart, a finding has its own file and line, and private names cannot clash.
    if passed := pass_apart(build, sources):
        print(f"{sources[0].parent} passed only file by file, which is slow:\n{done.stdout}")
    return passed


def main(build: Path, sources: set[Path]) -> int:
    groups = groups_of(build, sources)
    unbuilt = sources.difference(*(members for _, members in groups))
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        checks = [pool.submit(pass_together, build, *group, i) for i, group in enumerate(groups)]
        checks += [pool.submit(pass_apart, build, [source]) for source in unbuilt]
    return 0 if all(check.result() for check in checks) else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), {Path(name).resolve() for name in sys.argv[2:]}))
