"""Reads settings from YAML or TOML. YAML's values stay text, as it misreads 1e-3 and "no"."""

import json
import tomllib
import zlib
from pathlib import Path
from typing import Any

from simgrad._base.errors import InputError
from simgrad._base.files import read_unzipped

_MAX_BYTES = 16 << 20
_MAX_VALUES = 2_000_000


def read_settings(path: Path) -> dict[str, Any]:
    """Read a file in any Unicode encoding, gzipped or not."""
    kind = Path(path.name.lower().removesuffix(".gz")).suffix
    if kind not in (".toml", ".yaml", ".yml"):
        raise InputError(f"{path}: the name of a settings file must end in .yaml, .yml or .toml.")
    text = _text_of(path).replace("\N{NO-BREAK SPACE}", " ")
    try:
        settings = tomllib.loads(text) if kind == ".toml" else _yaml(path, text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not TOML: {error}.\nMend that line.") from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{path}: a number has too many digits.\nShorten it.") from None
    except RecursionError:
        raise InputError(f"{path}: its values are nested too deeply.") from None
    if not settings or not isinstance(settings, dict):
        raise InputError(f"{path}: there are no settings.\nWrite lines such as `steps: 100`.")
    return settings


def _text_of(path: Path) -> str:
    try:
        data = read_unzipped(path, _MAX_BYTES)
        if len(data) > _MAX_BYTES:
            raise InputError(f"{path}: a settings file may have {_MAX_BYTES >> 20} MiB at most.")
        return data.decode(json.detect_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeError:
        raise InputError(f"{path}: this is not Unicode text.\nSave it as UTF-8.") from None
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or "it is damaged"
        raise InputError(f"{path}: cannot be read: {reason}.") from None


def _yaml(path: Path, text: str) -> Any:
    import yaml

    count = 0

    def plain(node: yaml.Node) -> Any:
        nonlocal count
        count += 1
        where = f"{path}, line {node.start_mark.line + 1}"
        if count > _MAX_VALUES:  # Aliases can make a small file stand for very many.
            raise InputError(f"{where}: a settings file may have {_MAX_VALUES:,} values at most.")
        if isinstance(node, yaml.SequenceNode):
            return [plain(item) for item in node.value]
        if not isinstance(node, yaml.MappingNode):
            return None if node.tag.endswith(":null") else node.value
        found: dict[str, Any] = {}
        for key, value in node.value:
            if (name := str(plain(key))) in found:
                line = key.start_mark.line + 1
                raise InputError(f'{path}, line {line}: "{name}" is set twice.\nKeep one of them.')
            found[name] = plain(value)
        return found

    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        where = f"{path}, line {mark.line + 1}" if mark else path
        raise InputError(f"{where}: this is not YAML: {problem}.\nMend that line.") from None
    return {} if root is None else plain(root)
