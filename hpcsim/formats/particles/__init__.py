"""Read and write the particle files of other programs."""

from hpcsim.formats.particles.model import Particles
from hpcsim.formats.particles.reading import read_particles
from hpcsim.formats.particles.writing import PARTICLE_FORMATS, write_particles

__all__ = ["PARTICLE_FORMATS", "Particles", "read_particles", "write_particles"]
