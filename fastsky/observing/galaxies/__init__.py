"""Positions to look up in a map: typed coordinates, and galaxy tables as people and catalogues save them."""

from fastsky.observing.galaxies.positions import Galaxies, parse_coordinates, read_galaxies

__all__ = ["Galaxies", "parse_coordinates", "read_galaxies"]
