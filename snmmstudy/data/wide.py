"""Wide tables: a row for each subject, and a column for each time."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from snmmstudy.data import dates
from snmmstudy.data.rows import key
from snmmstudy.data.sheets import Sheet
from snmmstudy.errors import InputError, listing

# A dash is a minus only where it cannot be a separator, as it is in ht-8.
_NAME = re.compile(r"(.*?)((?:(?<![^_ =(])-)?\d+(?:[.,]\d+)?)(\D*)", re.DOTALL)
Family = dict[str, Any]  # each column's time


def _families(header: Sequence[Any], known: Sequence[str]) -> dict[tuple[str, str], Family]:
    """The columns whose names differ only in a time, by what stands before and after it."""
    families: dict[tuple[str, str], Family] = defaultdict(dict)
    for cell in header:
        if (name := str(cell).strip()) and key(name) not in map(key, known):
            if not isinstance(cell, str) or dates.kind_of(cell) != "number":
                families["", ""][name] = cell
            elif found := _NAME.fullmatch(name[:200]):
                families[key(found[1]), key(found[3])][name] = float(found[2].replace(",", "."))
    return families


def _stub(affixes: tuple[str, str]) -> str:
    return "".join(part.strip("_.-()[]=") for part in affixes)


def hint(header: Sequence[Any]) -> str:
    """What to add to the error for a missing column, if the table looks wide."""
    largest = max(_families(header, ()).values(), key=len, default={})
    if len(largest) < 3:
        return ""
    return (
        f". The file looks wide, with a column for each time ({listing(list(largest), 3)}); if so, set data.wide=true"
    )


class Melting:
    """Picks the columns of a response and of covariates from a header, and then stacks them."""

    def __init__(self, ids: Sequence[str], time: str, response: str, others: Sequence[str]) -> None:
        self.ids, self.time, self.response, self.others = ids, time, response, others
        self.families: dict[str, Family] = {}
        self.unread: list[str] = []

    def columns(self, header: Sequence[Any]) -> list[str]:
        """The columns to read, beside the ids."""
        keys = set(map(key, header))
        plain = [name for name in self.others if key(name) in keys]
        found = _families(header, [*self.ids, *plain])
        for name in [*(name for name in self.others if name not in plain), self.response]:
            several = {affixes: family for affixes, family in found.items() if len(family) > 1}
            named = [own for own in several if _stub(own).startswith(_stub((key(name), "")))]
            named = [own for own in named if _stub(own) == key(name)] or named
            if len(chosen := named or list(several) * (name == self.response)) != 1:
                offers = listing([_stub(own) or next(iter(family)) for own, family in several.items()])
                choice = f"name one of {offers}" if several else "their names hold the times, as in ht_8 or 8"
                raise InputError(f"data.wide finds no single set of columns for {name!r}; {choice}")
            self.families[name], prefix = found.pop(chosen[0]), chosen[0][0]
            rest = {} if named and not prefix else found
            if odd := [x for family in rest.values() for x in family if re.match(rf"{re.escape(prefix)}\d", key(x))]:
                like = next(iter(self.families[name]))
                raise InputError(
                    f"{listing(odd, 3)} must give the time as {like!r} does: in one unit, with a decimal point"
                )
        read = [*plain, *(name for family in self.families.values() for name in family)]
        self.unread = [str(cell).strip() for cell in header if key(cell) not in ("", *map(key, [*read, *self.ids]))]
        return read

    def melt(self, sheet: Sheet) -> Sheet:
        """The long table. Each of its rows keeps its subject's row number."""
        times, count = self.families[self.response], len(sheet.rows)
        columns = {self.time: [time for time in times.values() for _ in range(count)]}
        for name in [*self.ids, self.response, *self.others]:
            if name in self.families:
                sources = list(times) if name == self.response else self._matching(name, list(times.values()))
                columns[name] = [cell for source in sources for cell in sheet.columns.get(source, [""] * count)]
            else:
                columns[name] = sheet.columns[name] * len(times)
        unread = f" The columns {listing(self.unread)} were not read." * bool(self.unread)
        sheet.notes.append(
            f"{self.response!r} was read from the {len(times)} columns {listing(list(times), 3)}.{unread}"
        )
        return sheet._replace(rows=sheet.rows * len(times), columns=columns)

    def _matching(self, name: str, times: Sequence[Any]) -> list[str]:
        by_time = {time: column for column, time in self.families[name].items()}
        return [by_time.get(time, "") for time in times]
