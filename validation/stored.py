"""Results that are dear to compute, kept on disk under a digest of what they were computed from."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

FOLDER = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "splitfem-benchmarks"


def stored(shelf: str, content: object, compute: Callable[[], Any], *, again: bool = False) -> Any:
    """What `compute` gives or once gave for this content, as JSON returns it."""
    path = _path(shelf, content)
    if again or not path.exists():
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_text(text)
        unfinished.replace(path)
    return json.loads(path.read_text())


def _path(shelf: str, content: object) -> Path:
    return FOLDER / shelf / f"{hashlib.sha256(repr(content).encode()).hexdigest()[:24]}.json"
