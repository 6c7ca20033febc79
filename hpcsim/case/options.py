"""Quantities that are typed as options and arguments, outside a case."""

from hpcsim.case.units import Dimension
from hpcsim.errors import InputError, cause_and_fix


def read_option(dimension: Dimension, text: str, key: str) -> float:
    """Return in SI units a quantity that was typed for the option `key`."""
    try:
        return dimension.read(text)
    except ValueError as error:
        raise InputError(key, *cause_and_fix(error)) from None
