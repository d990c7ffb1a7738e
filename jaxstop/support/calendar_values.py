"""Recognise a calendar date, which is sometimes given where a time in years is wanted."""

import datetime
import re
from typing import Protocol, runtime_checkable

import numpy as np

# Such as 03/04/2027 or 3.4.27.
YEAR_LAST = re.compile(r"\d\d?[/.-]\d\d?[/.-](\d\d){1,2}\b")
_YEAR_FIRST = re.compile(r"\d{4}[/.-]\d\d?[/.-]\d\d?")


@runtime_checkable
class QuantLibDate(Protocol):
    def serialNumber(self) -> int: ...
    def year(self) -> int: ...
    def month(self) -> int: ...
    def dayOfMonth(self) -> int: ...
    def fractionOfDay(self) -> float: ...


@runtime_checkable
class PandasPeriod(Protocol):
    ordinal: int

    def to_timestamp(self) -> datetime.datetime: ...


def is_calendar_value(value: object) -> bool:
    """Whether this is a date or a span of days, which may have been meant as a time."""
    if isinstance(value, str):
        return bool(_YEAR_FIRST.match(value.strip()) or YEAR_LAST.match(value.strip()))
    kinds = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, QuantLibDate
    return isinstance(value, (*kinds, PandasPeriod))
