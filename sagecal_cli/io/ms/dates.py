"""Dates as casacore spells them."""

from casacore import quanta


def casacore_date_mjd_s(text: str) -> float:
    """Return a date such as ``19Feb2010/14:01:23.8`` in MJD seconds, or raise ValueError."""
    try:
        quantity = quanta.quantity(text)
        if quantity.get_unit() == "d":
            return float(quantity.get_value("s"))
    except RuntimeError:
        pass
    raise ValueError(text)
