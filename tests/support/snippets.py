"""Runs the Python of a page of the docs."""

import re


def run_snippets(page):
    """The names that a page's Python defines, for the tests in `test_pages.RUN_ELSEWHERE`."""
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
    return names
