"""Gives a date to the rows of a one-day report, which has it only in its title or its name."""

import re

import polars as pl

from kilowait._support.errors import InputError
from kilowait.readers.tables.kinds import cell_kind
from kilowait.readers.tables.sheets import Sheet
from kilowait.readers.tables.spelling import DATE, read_day

# HE1, Hour 1, 01:00 or 00-01
HOUR_TITLE = (
    r"(?i)(?P<prefix>he|h|hr|hour|hour[ _]?ending)?[ _]?"
    r"(?P<hour>\d{1,3}(?::\d\d)?(?: ?[-–] ?\d\d?(?::\d\d)?)?[*xab]?)"
)
LEAST_HOUR_COLUMNS = 23
_TIME_OF_DAY_TITLE = r"(?i).*(hour|time|period|slot|interval|stunde|zeit|hora|heure).*|he|hr"
_WORDS_OF_ISSUE = r"\b(creat|generat|publish|issu|updat|download|print|export|run|as of|erstellt)"
_DATE_OF_ISSUE = rf"{_WORDS_OF_ISSUE}\D{{0,20}}?(?:{DATE})"
_DATE_IN_TEXT = rf"(?<![\w/.-])(?:{DATE})(?![\d/])"
_DATE_IN_NAME = r"(?<!\d)((?:19|20)\d\d)[-_]?(0\d|1[0-2])[-_]?([0-3]\d)(?!\d)"
_MOST_TITLE_ROWS = 40


def with_title_date(sheet: Sheet) -> Sheet:
    """Add a column of dates to such a report. Any other sheet is returned as it is."""
    cells = sheet.cells
    rows = [[cell for cell in row if cell] for row in cells.head(_MOST_TITLE_ROWS).rows()]
    header = next((n for n, row in enumerate(rows[:-1]) if _is_header(row, rows[n + 1])), None)
    if header is None or any(map(_has_date, rows[header + 1 :])):
        return sheet
    date = _date_of(sheet.name, title_lines=[" ".join(row) for row in rows[:header]])
    if date is None:
        return sheet

    row = pl.int_range(pl.len())
    # A total at the end has a word in the place of its time, and so it gets no date.
    titles = zip(cells.columns, cells.row(header), strict=True)
    of_time = [name for name, title in titles if re.fullmatch(_TIME_OF_DAY_TITLE, title or "")]
    has_time = pl.any_horizontal(pl.col(of_time or cells.columns).str.contains(r"^-?\d"))
    dates = (
        pl.when(row == header)
        .then(pl.lit("Date"))
        .when((row > header) & has_time)
        .then(pl.lit(date))
    )
    # The title loses its date, or it would be taken for the first row of data.
    undated = pl.all().str.replace_all(rf"(?i){DATE}", "").replace("", None)
    without_title_date = pl.when(row < header).then(undated).otherwise(pl.all()).name.keep()
    return sheet._replace(cells=cells.select(dates.alias("its date"), without_title_date))


def _date_of(sheet_name: str, title_lines: list[str]) -> str | None:
    in_title, in_name = _date_in(title_lines), _date_in_name(sheet_name)
    if in_title and in_name and read_day(in_name).day_first not in read_day(in_title):
        raise InputError(
            f"{sheet_name} has the date {in_title} in its title, and another in its name. "
            "Remove the one that is not the day of its prices."
        )
    return in_name or in_title


def _is_header(row: list[str], next_row: list[str]) -> bool:
    """Whether `row` has a title for each hour, or one for the time of day, with numbers below."""
    kinds_below = {cell_kind(cell.lower(), numbers_may_be_dates=False) for cell in next_row}
    if len(row) < 2 or "number" not in kinds_below or _has_date(row):
        return False
    hour_titles = [cell for cell in row if re.fullmatch(HOUR_TITLE, cell)]
    names_time = any(re.fullmatch(_TIME_OF_DAY_TITLE, cell) for cell in row)
    return len(hour_titles) >= LEAST_HOUR_COLUMNS or names_time


def _has_date(row: list[str]) -> bool:
    """A number of five digits counts as a date only at the start of a row."""
    kinds = (
        cell_kind(cell.lower(), numbers_may_be_dates=place == 0 or len(cell) > 9)
        for place, cell in enumerate(row)
    )
    return "date" in kinds


def _date_in(lines: list[str]) -> str | None:
    """The one date that the lines name, apart from that of their own making."""
    text = " ".join(re.sub(_DATE_OF_ISSUE, "", line[:500].lower()) for line in lines)
    dates = {read_day(date): date for date in re.findall(_DATE_IN_TEXT, text)}
    real_dates = [date for day, date in dates.items() if any(day)]
    return str(real_dates[0]) if len(real_dates) == 1 else None


def _date_in_name(sheet_name: str) -> str | None:
    file_name = re.split(r"[/\\:]", sheet_name)[-1]
    dates = re.findall(_DATE_IN_NAME, file_name)
    return "-".join(dates[0]) if len(dates) == 1 else None
