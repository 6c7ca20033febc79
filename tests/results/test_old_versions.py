"""Results that a release stored must open in every later one. These files are never rewritten."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import constants

from hpcsim import load_case
from hpcsim.formats.stored_plane import read_stored_plane

VERSION_1 = Path(__file__).with_name("version-1.h5")  # 1 pA of 1 keV protons across a 1 kV gap.


def test_version_1_feeds_a_new_run():
    plane = read_stored_plane(VERSION_1, "exit", "H+")
    assert plane.currents.sum() * 1e12 == pytest.approx(1)
    energies = np.sum(plane.momenta**2, axis=1) / (2 * plane.mass * constants.e)
    assert energies == pytest.approx(np.full(20, 2000), rel=1e-6)


def test_the_case_of_version_1_still_loads():
    with h5py.File(VERSION_1) as file:
        assert file["hpcsim"].attrs["formatVersion"] == 1
        assert load_case(json.loads(file["hpcsim/case"][()])).nodes.shape == (5, 1, 11)
