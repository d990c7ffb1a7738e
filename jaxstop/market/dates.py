"""Schedules of times in years, from calendar dates or evenly spaced."""

import calendar
import contextlib
import datetime
from collections.abc import Callable, Iterable
from typing import Literal, TypeAlias, TypeGuard

import numpy as np
from jaxtyping import Array, Float

from ..support.arrays import as_array, is_traced
from ..support.calendar_values import YEAR_LAST, PandasPeriod, QuantLibDate
from ..support.checks import NON_NEGATIVE, as_count, enforce, within
from ..support.types import Count, Numbers

_DAY, _HOUR = datetime.timedelta(days=1), datetime.timedelta(hours=1)


CalendarDate: TypeAlias = datetime.date | np.datetime64 | str | QuantLibDate | PandasPeriod

DayCount: TypeAlias = Literal["actual/365", "actual/360", "30/360", "30E/360", "actual/actual"]


def year_fractions(
    dates: CalendarDate | Iterable[CalendarDate],
    *,
    today: CalendarDate,
    day_count: DayCount = "actual/365",
) -> np.ndarray:
    """Calendar dates as times in years from today.

    A time of day counts, except under "30/360" and "30E/360". Dates that have a time zone are
    read on the clocks of one zone: that of `today`, or if it has none, that of the first of them.
    No date is moved for a holiday.

    **Arguments:**

    - `dates`: one date or many: `datetime`, NumPy, pandas or QuantLib dates, or ISO text. A
      pandas `Period` stands for its start.
    - `today`: the date of the valuation, in any of those forms.
    - `day_count`: "actual/365" (fixed), "actual/360", "30/360" (bond basis), "30E/360" (Eurobond
      basis) or "actual/actual" (ISDA).

    **Returns:** a NumPy array in the shape of `dates`. A date before today is negative.

    >>> year_fractions(["2027-03-15", "2027-12-15"], today="2026-12-15", day_count="30/360")
    array([0.25, 1.  ])
    """
    name = next((name for name in _DAY_COUNTS if name.lower() == str(day_count).lower()), None)
    if name is None:
        raise ValueError(f"day_count must be one of {list(_DAY_COUNTS)}; got {day_count!r}.")
    start, ends = _as_datetime("today", today), _as_datetimes(dates)
    zone = next((moment.tzinfo for moment in (start, *ends.flat) if moment.tzinfo), None)

    def fraction(end: datetime.datetime) -> float:
        counts_whole_days = name.startswith("30")
        if zone and end.tzinfo and not (counts_whole_days and _may_be_summer_time(end, zone)):
            end = end.astimezone(zone)
        return _DAY_COUNTS[name](start.replace(tzinfo=None), end.replace(tzinfo=None))

    return np.array([fraction(end) for end in ends.flat]).reshape(ends.shape)


def _may_be_summer_time(moment: datetime.datetime, zone: datetime.tzinfo) -> bool:
    """ISO text gives an offset and no zone. An hour's change must not move midnight's date."""
    own, other = moment.utcoffset(), zone.utcoffset(None)
    return own is not None and other is not None and abs(own - other) <= _HOUR


def _as_datetimes(dates: object) -> np.ndarray:
    if hasattr(dates, "columns"):  # A table iterates over its columns' names.
        table = np.asarray(dates, object)
        dates = table[:, 0] if table.shape[1] == 1 else table
    if isinstance(dates, np.ndarray) and not dates.ndim:
        dates = dates[()]
    if _is_sequence(dates):
        return np.array([_as_datetimes(entry).tolist() for entry in dates], object)
    return np.array(_as_datetime("dates", dates), object)


def _is_sequence(value: object) -> TypeGuard[Iterable[object]]:
    """A QuantLib schedule can be indexed, but is not `Iterable`. A set has no order."""
    has_entries = isinstance(value, Iterable) or hasattr(value, "__len__")
    return has_entries and not isinstance(value, str | bytes | set | frozenset)


def _as_datetime(name: str, value: object) -> datetime.datetime:
    value = value.to_timestamp() if isinstance(value, PandasPeriod) else value
    if isinstance(value, datetime.datetime) and value == value:  # NaT is unequal
        return datetime.datetime.combine(value.date(), value.timetz())
    if isinstance(value, np.datetime64 | datetime.date) and value == value:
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
        if YEAR_LAST.match(text):
            cause = "is in an ambiguous form, which some write day first and others month first"
        raise ValueError(
            f"{name}: {text!r} {cause}. Write year-month-day, or read it with "
            "pandas.to_datetime(..., format=...)."
        ) from None


def _thirty_360(start: datetime.datetime, end: datetime.datetime) -> float:
    first = min(start.day, 30)
    return _in_months_of_30(start, end, (min(end.day, 30) if first == 30 else end.day) - first)


def _thirty_e_360(start: datetime.datetime, end: datetime.datetime) -> float:
    return _in_months_of_30(start, end, min(end.day, 30) - min(start.day, 30))


def _in_months_of_30(start: datetime.datetime, end: datetime.datetime, days: int) -> float:
    return (end.year - start.year) + (end.month - start.month) / 12 + days / 360


def _actual_actual(start: datetime.datetime, end: datetime.datetime) -> float:
    def share_of_year(moment: datetime.datetime) -> float:
        days = (moment - datetime.datetime(moment.year, 1, 1)) / _DAY
        return days / (365 + calendar.isleap(moment.year))

    return (end.year - start.year) + (share_of_year(end) - share_of_year(start))


_DAY_COUNTS: dict[str, Callable[[datetime.datetime, datetime.datetime], float]] = {
    "actual/365": lambda start, end: (end - start) / _DAY / 365,
    "actual/360": lambda start, end: (end - start) / _DAY / 360,
    "30/360": _thirty_360,
    "30E/360": _thirty_e_360,
    "actual/actual": _actual_actual,
}

MAX_DATES = 10**6


def evenly_spaced(maturity: Numbers, count: Count) -> Float[Array, " count"]:
    """Evenly spaced dates. Today is not among them.

    **Arguments:**

    - `maturity`: the last date, in years.
    - `count`: how many dates.

    **Returns:** the dates, in years from today.

    >>> evenly_spaced(maturity=1.0, count=4).tolist()
    [0.25, 0.5, 0.75, 1.0]
    """
    return fractions_of(maturity, np.arange(1, as_count("count", count, 1, MAX_DATES) + 1))


def fractions_of(maturity: Numbers, numerators: np.ndarray) -> Array:
    checked = as_array("maturity", maturity)
    enforce([within("maturity", checked, NON_NEGATIVE)])
    exact = checked if is_traced(checked) else np.asarray(maturity, float)
    return as_array("dates", exact * (numerators / numerators[-1]), 1)
