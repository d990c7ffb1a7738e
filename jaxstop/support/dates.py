"""Calendar dates, and the year fractions that all else takes."""

import calendar
import contextlib
import datetime
import re
from collections.abc import Callable, Iterable
from typing import Literal, Protocol, TypeAlias, TypeGuard, runtime_checkable

import numpy as np

_DAY = datetime.timedelta(days=1)
# Such as 03/04/2027 or 3.4.27.
_YEAR_LAST = re.compile(r"\d\d?[/.-]\d\d?[/.-](\d\d){1,2}\b")
_YEAR_FIRST = re.compile(r"\d{4}[/.-]\d\d?[/.-]\d\d?")


@runtime_checkable
class QuantLibDate(Protocol):
    def serialNumber(self) -> int: ...
    def year(self) -> int: ...
    def month(self) -> int: ...
    def dayOfMonth(self) -> int: ...
    def fractionOfDay(self) -> float: ...


CalendarDate: TypeAlias = datetime.date | np.datetime64 | str | QuantLibDate


def year_fractions(
    dates: CalendarDate | Iterable[CalendarDate],
    *,
    today: CalendarDate,
    day_count: Literal["actual/365", "actual/360", "30/360", "actual/actual"] = "actual/365",
) -> np.ndarray:
    """Calendar dates as times in years from today.

    A time of day counts, except under "30/360". Clocks are read in the time zone of `today`, if
    both it and the date have one. No date is moved for a holiday.

    **Arguments:**

    - `dates`: one date or many: `datetime`, NumPy, pandas or QuantLib dates, or ISO text.
    - `today`: the date of the valuation, in any of those forms.
    - `day_count`: "actual/365" (fixed), "actual/360", "30/360" (bond basis) or "actual/actual"
      (ISDA).

    **Returns:** a NumPy array in the shape of `dates`. A date before today is negative.

    >>> year_fractions(["2027-03-15", "2027-12-15"], today="2026-12-15", day_count="30/360")
    array([0.25, 1.  ])
    """
    if not isinstance(day_count, str) or day_count.lower() not in _DAY_COUNTS:
        raise ValueError(f"day_count must be one of {list(_DAY_COUNTS)}; got {day_count!r}.")
    years_between, start = _DAY_COUNTS[day_count.lower()], _as_datetime("today", today)

    def fractions(item: object) -> np.ndarray:
        if isinstance(item, np.ndarray) and not item.ndim:
            item = item[()]
        if _is_sequence(item):
            return np.array([fractions(entry) for entry in item])
        end = _as_datetime("dates", item)
        if start.tzinfo and end.tzinfo:
            end = end.astimezone(start.tzinfo)
        return np.array(years_between(start.replace(tzinfo=None), end.replace(tzinfo=None)))

    return fractions(dates)


def is_calendar_value(value: object) -> bool:
    """Whether this is a date or a span of days, which may have been meant as a time."""
    if isinstance(value, str):
        return bool(_YEAR_FIRST.match(value.strip()) or _YEAR_LAST.match(value.strip()))
    kinds = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, QuantLibDate
    return isinstance(value, kinds)


def _is_sequence(value: object) -> TypeGuard[Iterable[object]]:
    """A QuantLib schedule can be indexed, but is not `Iterable`. A set has no order."""
    has_entries = isinstance(value, Iterable) or hasattr(value, "__len__")
    return has_entries and not isinstance(value, str | bytes | set | frozenset)


def _as_datetime(name: str, value: object) -> datetime.datetime:
    if isinstance(value, np.datetime64 | datetime.date) and value == value:  # NaT is unequal
        text = value.isoformat() if isinstance(value, datetime.date) else str(value)
    elif isinstance(value, QuantLibDate) and value.serialNumber():
        day = datetime.datetime(value.year(), value.month(), value.dayOfMonth())
        # Only some builds of QuantLib keep a time of day.
        with contextlib.suppress(RuntimeError):
            return day + _DAY * value.fractionOfDay()
        return day
    elif isinstance(value, str):
        text = value.strip()
    else:
        raise ValueError(
            f"{name} must hold calendar dates, such as datetime.date(2027, 6, 15) or "
            f'"2027-06-15", with none missing; got {value!r}.'
        )
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        cause = "is not a date in the ISO form, such as 2027-06-15"
        if _YEAR_LAST.match(text):
            cause = "is in an ambiguous form, which some write day first and others month first"
        raise ValueError(
            f"{name}: {text!r} {cause}. Write year-month-day, or read it with "
            "pandas.to_datetime(..., format=...)."
        ) from None


def _thirty_360(start: datetime.datetime, end: datetime.datetime) -> float:
    first = min(start.day, 30)
    last = min(end.day, 30) if first == 30 else end.day
    return (end.year - start.year) + (end.month - start.month) / 12 + (last - first) / 360


def _actual_actual(start: datetime.datetime, end: datetime.datetime) -> float:
    def share_of_year(moment: datetime.datetime) -> float:
        days = (moment - datetime.datetime(moment.year, 1, 1)) / _DAY
        return days / (365 + calendar.isleap(moment.year))

    return (end.year - start.year) + (share_of_year(end) - share_of_year(start))


_DAY_COUNTS: dict[str, Callable[[datetime.datetime, datetime.datetime], float]] = {
    "actual/365": lambda start, end: (end - start) / _DAY / 365,
    "actual/360": lambda start, end: (end - start) / _DAY / 360,
    "30/360": _thirty_360,
    "actual/actual": _actual_actual,
}
