"""Data to try xcba on: virtual landscapes and species, simulations, and public data sets."""

from xcba.datasets.public import bradypus, japan, nceas
from xcba.datasets.simulations import simulation
from xcba.datasets.virtual import virtual_landscape, virtual_species

__all__ = ["bradypus", "japan", "nceas", "simulation", "virtual_landscape", "virtual_species"]
