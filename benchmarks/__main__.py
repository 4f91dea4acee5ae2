"""Run the benchmarks, and write their tables and plots into the manual.

Each study is a process of its own that prints Markdown. That replaces the text between its marks in
docs/benchmarks.md, and its plots go to docs/images. Run nothing else meanwhile.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from fnmatch import fnmatch

from benchmarks.measuring import DOCS

PAGE = DOCS / "benchmarks.md"
# A mark names a module of this folder, and any argument that it takes.
MARKED = re.compile(r"(<!-- bench: (?P<name>[\w ]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def printed_by(name: str) -> str:
    module, *arguments = name.split()
    command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    run = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=os.environ | threads)
    if run.returncode:
        sys.exit(f"the study `{name}` failed, so its table stays as it was")
    return run.stdout.strip()


def main() -> None:
    names = [found["name"] for found in MARKED.finditer(PAGE.read_text())]
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"studies: {', '.join(names)}")
    parser.add_argument("studies", nargs="*", default=["*"], help="names or patterns")
    patterns = parser.parse_args().studies
    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in names):
            parser.error(f"no study matches {pattern!r}; there are {', '.join(names)}")
    for name in names:
        if any(fnmatch(name, pattern) for pattern in patterns):
            print(f"{name} ...", end=" ", flush=True)
            started, text = time.perf_counter(), printed_by(name)

            def replaced(found: re.Match[str], name: str = name, text: str = text) -> str:
                return f"{found[1]}\n{text}\n\n{found[3]}" if found["name"] == name else found[0]

            PAGE.write_text(MARKED.sub(replaced, PAGE.read_text()))
            print(f"{time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
