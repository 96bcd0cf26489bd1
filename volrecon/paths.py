"""Source paths for the geometry key `vectors`.

Each function returns an array [view, 12]: the source, the detector's middle, the column step and the row step, each
as (x, y, z) in mm. Except on the helix, the detector's middle looks at the origin.
"""

from volrecon._geometry.paths import circle_and_line, helix, saddle, two_circles

__all__ = ["circle_and_line", "helix", "saddle", "two_circles"]
