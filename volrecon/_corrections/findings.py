"""What tasks notice in the views as they read them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

EDGES = {
    "first column": np.s_[:, :, :2],
    "last column": np.s_[:, :, -2:],
    "first row": np.s_[:, :1, :],
    "last row": np.s_[:, -1:, :],
}
_TRUNCATED = 0.05  # of the thickest part of the object
_THUMBNAIL = 160
_AVERAGED = 64  # values, so that noise is not taken for an object


def _highest_mean(values: NDArray) -> float:
    flat = values.reshape(-1)
    length = min(_AVERAGED, len(flat))
    return float(flat[: len(flat) // length * length].reshape(-1, length).mean(axis=1).max())


def _highest_column_mean(views: NDArray) -> float:
    """Averaged over views and then along columns, where an object changes least."""
    count, rows, _ = views.shape
    if count * rows < 2 * _AVERAGED:
        return _highest_mean(np.ascontiguousarray(views.swapaxes(0, 2)))
    lines = views.swapaxes(0, 1).reshape(count * rows, -1)
    return float(lines[: len(lines) // _AVERAGED * _AVERAGED].reshape(-1, _AVERAGED, views.shape[2]).mean(axis=1).max())


@dataclass
class Findings:
    """Tasks may read a view twice, so repairs are kept by band of rows and merge without being counted twice."""

    repairs: dict[str, int] = field(default_factory=dict)  # "view:band": pixels
    levels: dict[str, float] = field(default_factory=dict)  # the highest line integral at each edge, and the "peak"
    remarks: list[str] = field(default_factory=list)  # for the record
    bad_views: list[int] = field(default_factory=list)
    sinogram: dict[str, tuple[float, list[float]]] = field(default_factory=dict)  # view: rows from the middle, values

    def note_sinogram(self, images: NDArray, views: NDArray, view_count: int, rows: slice, row_count: int) -> None:
        """Keep a thumbnail of the row nearest to the detector's middle, for the report."""
        row = min(max(row_count // 2, rows.start), rows.stop - 1)
        for place in np.flatnonzero(views % -(-view_count // _THUMBNAIL) == 0):
            line = images[place, row - rows.start, :: -(-images.shape[2] // _THUMBNAIL)]
            self._keep_line(str(views[place]), (abs(row - row_count // 2 - 0.25), line.tolist()))

    def _keep_line(self, view: str, line: tuple[float, list[float]]) -> None:
        if view not in self.sinogram or line[0] < self.sinogram[view][0]:
            self.sinogram[view] = line

    def note_repairs(self, view: int, band: int, count: int) -> None:
        self.repairs[f"{view}:{band}"] = count

    def note_levels(self, views: NDArray, rows: slice, row_count: int) -> None:
        present = {"first row": rows.start == 0, "last row": rows.stop == row_count}
        levels = {name: _highest_mean(views[part]) for name, part in EDGES.items() if present.get(name, True)}
        self._raise_levels({**levels, "peak": _highest_column_mean(views[:, ::4])})

    def _raise_levels(self, levels: dict[str, float]) -> None:
        self.levels.update({name: max(level, self.levels.get(name, level)) for name, level in levels.items()})

    def merge(self, other: "Findings") -> None:
        self.repairs.update(other.repairs)
        self._raise_levels(other.levels)
        self.remarks += other.remarks
        self.bad_views = sorted({*self.bad_views, *other.bad_views})
        for view, line in other.sinogram.items():
            self._keep_line(view, line)

    @property
    def repaired_pixels(self) -> int:
        return sum(self.repairs.values())

    def crossed(self, edges: Sequence[str]) -> list[str]:
        """Those of `edges` that the object reaches."""
        threshold = _TRUNCATED * max(self.levels.get("peak", 0.0), 0.0)
        return [edge for edge in edges if self.levels.get(edge, 0.0) > threshold]

    def warnings(self, outer_edges: Sequence[str]) -> list[str]:
        found, peak = [], self.levels.get("peak", 1.0)
        if self.repairs:
            views = {place.partition(":")[0] for place in self.repairs}
            found.append(
                f"repaired {self.repaired_pixels:,} pixels in {len(views):,} views from their neighbours: they "
                "were outliers, not finite, at or below the dark level, or had no beam in the flat field."
            )
        if self.bad_views:
            listed = ", ".join(map(str, self.bad_views[:12])) + " and more" * (len(self.bad_views) > 12)
            found.append(f"left out {len(self.bad_views)} bad views, for which their neighbours stand in: {listed}.")
        if crossed := self.crossed(outer_edges):
            share = max(self.levels[edge] for edge in crossed) / max(peak, 1e-30)
            found.append(
                f"the views are truncated: at the {' and '.join(crossed)} line integrals reach {min(share, 1):.0%} of "
                "their peak. What lies beyond is a guess, so values are approximate, most of all near the rim. If the "
                "object fits the detector, check air_level or the flat field."
            )
        if not 0 < peak < 100:
            found.append(
                f"the line integrals peak at {peak:.4g}, which no X-ray scan gives. Check `values`, air_level and the "
                "flat field."
            )
        return found
