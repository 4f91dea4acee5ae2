"""The syntax of job files: TOML, with numbers that may be written as "5%"."""

import math
import re
import tomllib
from pathlib import Path
from typing import Any

from splitfem._files import numerals
from splitfem._files.names import folded
from splitfem._files.reading import Reading
from splitfem._files.text import read_text

# The parser's memory grows with the square of a dotted key's length.
_DEEP_KEY = re.compile(r"^[^#\n]*?(?:\.[^.,=#\n]++){100}", re.MULTILINE)


def read_document(path: Path, reading: Reading) -> dict[str, Any] | None:
    if (text := read_text(path, reading)) is None:
        return None
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    try:
        if not _DEEP_KEY.search(text):
            return tomllib.loads(text)
    except ValueError as error:
        _refuse_syntax(path, text, str(error), reading)
        return None
    except RecursionError:
        pass
    reading.refuse(path, "is nested too deeply to be a job")
    return None


def with_numbers(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value if folded(key) == "id" else _number(value) for key, value in table.items()}


def _number(value: Any, depth: int = 0) -> Any:
    if isinstance(value, list) and depth < 2:  # No key goes deeper than a matrix.
        return [_number(entry, depth + 1) for entry in value]
    if isinstance(value, int) and abs(value) >= 2**63:  # TOML's limit, which tomllib lacks.
        return math.inf
    if isinstance(value, str):
        text = value.strip()
        # In "1,234" a comma may be either mark, but not in "2,5%".
        mark = "," if "," in text and text.endswith("%") else "."
        if mark == "," or "," not in text:
            return value if (parsed := numerals.number(text, mark)) is None else parsed
    return value


def _refuse_syntax(path: Path, text: str, message: str, reading: Reading) -> None:
    reason, _, position = message.partition(" (at ")
    lines = text.split("\n")
    found = re.match(r"line (\d+)", position)
    if found is None and not position:
        reading.refuse(path, f"is not valid TOML ({reason.partition(';')[0]})")
        return
    line = int(found[1]) if found else text.rstrip().count("\n") + 1
    source = lines[line - 1].strip()
    advice = ""
    if re.search(r"\d ?%(?![\"'])", source):
        advice = '; write a percentage in quotes, as "5%"'
    elif path.suffix.lower() == ".csv":
        advice = "; a CSV book goes after --contracts"
    elif not found:
        advice = "; a bracket or a quote is still open at the end of the file"
    reading.refuse(f"{path}: line {line}", f"broken TOML ({reason}) in `{source:.80}`{advice}")
