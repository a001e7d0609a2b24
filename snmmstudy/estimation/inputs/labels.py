"""The labels of groups, as people type them: with stray spaces, and in either case."""

import unicodedata
from collections.abc import Iterable
from typing import Any

from snmmstudy.errors import check_choice, listing

_WITHOUT_WIDTH = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))


def id_text(value: Any) -> str:
    """The text by which a subject is matched, so that 7, 7.0 and "7" are one subject and "007" is another."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def label_text(value: Any) -> str:
    """The text by which a group is matched: spaces of any kind are one, and so are the ways to encode an accent."""
    text = unicodedata.normalize("NFC", id_text(value)).translate(_WITHOUT_WIDTH)
    return " ".join(text.split())


def matching_levels(what: str, values: Iterable[Any], levels: Iterable[str]) -> list[str]:
    """The level that each value stands for. An older saved fit may have levels with stray spaces."""
    levels, texts = list(levels), list(map(id_text, values))
    by_label = {label_text(level): level for level in levels}
    matches = {text: text if text in levels else by_label.get(label_text(text), text) for text in dict.fromkeys(texts)}
    for level in matches.values():
        check_choice(what, level, levels)
    return [matches[text] for text in texts]


def lookalike_notes(name: str, values: Iterable[Any]) -> list[str]:
    """A warning if some of a column's values differ only in case or in spaces."""
    spellings: dict[str, list[str]] = {}
    for text in sorted(set(map(id_text, values))):
        spellings.setdefault(label_text(text).casefold(), []).append(text)
    alike = [text for texts in spellings.values() if len(texts) > 1 for text in texts]
    if not alike:
        return []
    return [f"These values of {name!r} differ only in case or in spaces, and count as different: {listing(alike)}."]
