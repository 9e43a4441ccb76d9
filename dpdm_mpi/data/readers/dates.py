"""Dates as seconds since 1970-01-01 in UTC, and times of day as seconds since midnight."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime, timezone
from itertools import islice

# ISO 8601, and whatever else puts the year first. datetime.fromisoformat differs between Python versions.
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?:[T ](.+))?|(\d{4})-(\d\d)", re.A)
_TIME = re.compile(
    r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:Z|UTC|([+-])(\d\d):?([0-5]\d)?)?", re.A
)
_DAYS = [f"%{a}{mark}%{b}{mark}%{year}" for year in "Yy" for mark in "/-." for a, b in ("dm", "md")]
_DAYS = [form for form in _DAYS if not form.startswith("%m.")]  # Nobody puts the month first with points.
_DAYS += ["%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%b %Y"]
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def seconds(text: str, form: str | None) -> float | None:
    """The date or time in seconds, or None for other text. `form` is for strptime, and is tried first."""
    with suppress(ValueError, re.error):
        if form:
            moment = datetime.strptime(text, form)
            return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
    if not (date := _YEAR_FIRST.fullmatch(text)):
        return _time_of_day(text)
    with suppress(ValueError):
        day = datetime(
            int(date[1] or date[6]), int(date[3] or date[7]), int(date[4] or 1), tzinfo=timezone.utc
        )
        if (time := _time_of_day(date[5] or "0:00")) is not None:
            return day.timestamp() + time
    return None


def _time_of_day(text: str) -> float | None:
    if not (time := _TIME.fullmatch(text)):
        return None
    zone = (int(time[5] or 0) * 3600 + int(time[6] or 0) * 60) * (-1 if time[4] == "-" else 1)
    return int(time[1]) * 3600 + int(time[2]) * 60 + float((time[3] or "0").replace(",", ".")) - zone


def forms_that_fit(texts: Collection[str], stated: str | None) -> list[str | None]:
    """The formats that read all the texts, or [None] if ISO 8601 and the stated format are enough."""
    if all(seconds(text, stated) is not None for text in texts):
        return [None]
    forms = [] if stated else [day + clock for day in _DAYS for clock in _CLOCKS]
    forms = [form for form in forms if all(seconds(text, form) is not None for text in islice(texts, 20))]
    # The month of May is spelled alike in full and in short.
    forms = [form for form in forms if "%B" not in form or form.replace("%B", "%b") not in forms]
    return [form for form in forms if all(seconds(text, form) is not None for text in texts)]
