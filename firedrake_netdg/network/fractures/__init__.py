"""Fractures: from raw polygons, ellipses and traces to conforming cells."""
