"""What a price file may leave open."""

from kilowait.readers.tables.table import TextOptions


class PriceOptions(TextOptions, total=False):
    """The keywords of `TextOptions`, and:

    location
        The zone, node or column to read, where a file has several.
    unit
        Such as `EUR/MWh`, `USD/kWh` or `ct/kWh`, where the file does not say. By default per MWh.
    """

    location: str | None
    unit: str | None
