"""`python -m benchmarks` lists the benchmarks, and `python -m benchmarks NAME` runs one."""

import ast
import sys
import textwrap
from importlib import import_module
from pathlib import Path


def benchmarks() -> dict[str, str]:
    """What each module with a `main` measures. None is imported, since some need extras."""
    found = {}
    for path in sorted(Path(__file__).parent.glob("[!_]*.py")):
        module = ast.parse(path.read_text(encoding="utf-8"))
        if any(getattr(node, "name", "") == "main" for node in module.body):
            found[path.stem] = (ast.get_docstring(module) or "").splitlines()[0]
    return found


def listing() -> str:
    lines = ["usage: python -m benchmarks NAME [--quick] [--jobs N] [--out FOLDER] [--help]", ""]
    for name, about in benchmarks().items():
        lines += textwrap.wrap(f"{name:<14}{about}", 100, subsequent_indent=" " * 14)
    return "\n".join(lines)


def run(words: list[str]) -> int:
    if not words or words[0] in ("-h", "--help"):
        print(listing())
        return 0
    name, *options = words
    if name not in benchmarks():
        print(f"There is no benchmark '{name}'.\n\n{listing()}", file=sys.stderr)
        return 2
    sys.argv = [f"python -m benchmarks {name}", *options]
    return import_module(f"benchmarks.{name}").main() or 0


if __name__ == "__main__":
    sys.exit(run(sys.argv[1:]))
