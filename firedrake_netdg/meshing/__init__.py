"""From polygons, traces and statistics to conforming cells, with or without their rock."""
