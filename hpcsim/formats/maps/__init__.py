"""Magnetic field maps of other programs."""

from hpcsim.formats.maps.model import FieldMap
from hpcsim.formats.maps.reading import read_field_map

__all__ = ["FieldMap", "read_field_map"]
