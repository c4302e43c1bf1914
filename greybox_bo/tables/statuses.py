"""The words with which people mark a run."""

import re

from greybox_bo.tables.entry import Status
from greybox_bo.tables.numerals import plain

_WORDS: dict[Status, str] = {
    "complete": "complete completed done finished ok success",
    "incomplete": "incomplete",
    "failed": "failed fail failure error crashed",
    "pending": "pending running planned waiting queued tbd",
    "abandoned": "abandoned skipped cancelled canceled",
    "retracted": "retracted withdrawn",
}
_STATUSES = {word: status for status, words in _WORDS.items() for word in words.split()}

IN_PLACE_OF_A_RESULT = ("failed", "pending", "abandoned")


def marked(cell: object) -> tuple[Status | None, str]:
    """The status that a cell names, and the remark in one like "failed: pump broke"."""
    if not isinstance(cell, str):
        return None, ""
    word, *rest = re.split(r"[:,;(]|\s[-–]\s", cell, maxsplit=1)
    remark = "".join(rest).strip()
    if cell.startswith(f"{word}("):
        remark = remark.removesuffix(")")
    return _STATUSES.get(plain(word).casefold().rstrip(".!")), remark
