"""Looks up the records of a run, for the tables and the figures."""

import math
from typing import Any

from .run import Record


class Results:
    """The records of one dtype."""

    def __init__(self, records: list[Record], dtype: str) -> None:
        self.dtype, self.item = dtype, 8 if dtype == "float64" else 4
        self.records = [record for record in records if record["dtype"] == dtype]

    def select(self, section: str, **where: Any) -> list[Record]:
        wanted = {"section": section, **where}.items()
        return [r for r in self.records if all(r.get(key) == value for key, value in wanted)]

    def values(self, section: str, key: str, **where: Any) -> list[Any]:
        """The distinct values of a field, in the order in which they were measured."""
        return list(dict.fromkeys(record[key] for record in self.select(section, **where)))

    def get(self, section: str, name: str, **where: Any) -> float:
        """The figure of a case, or NaN if it was skipped or refused."""
        for record in self.select(section, name=name, **where):
            return next(record[key] for key in ("seconds", "value", "bytes") if key in record)
        return math.nan
