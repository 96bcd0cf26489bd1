"""What tasks notice in the views as they read them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from volrecon._geometry.boxes import consecutive

EDGES = {
    "first column": np.s_[:, :, :2],
    "last column": np.s_[:, :, -2:],
    "first row": np.s_[:, :1, :],
    "last row": np.s_[:, -1:, :],
}
_TRUNCATED = 0.05  # of the thickest part of the object
_THUMBNAIL = 160
_MOST_INTEGRAL = 100
_FEWEST_VIEWS = 8  # among which an empty one stands out
_BLANK = 0.15  # of the usual mean of a view
_WIDE = 0.05  # an object whose mean over a view is this share of its peak
_BRIEF = 3  # views
_LISTED = 12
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


def empty_views(views: NDArray, means: NDArray, peak: float, is_circle: bool) -> list[int]:
    """Those of `views`, in their order, that show no object or no beam, from the mean line integral of each.

    A wide object cannot leave the field on a circle. On any other path it can, but not for a few views only.
    """
    usual = float(np.median(means))
    if len(views) < _FEWEST_VIEWS:
        return []
    is_dark = means > 2 * max(usual, 0) + max(peak, 1)
    is_blank = (means < _BLANK * usual) & (usual > _WIDE * peak)
    found = views[is_dark].tolist()
    for _, run in consecutive(np.flatnonzero(is_blank)) if is_blank.any() else ():
        beside = means[[place for place in (run.start - 1, run.stop) if 0 <= place < len(means)]]
        is_brief = len(beside) == 2 and run.stop - run.start <= _BRIEF
        if beside.min() > usual / 2 and (is_circle or is_brief):
            found += views[run].tolist()
    return sorted(found)


def _listed(views: Sequence[int]) -> str:
    return ", ".join(map(str, views[:_LISTED])) + " and more" * (len(views) > _LISTED)


def empty_views_warning(views: Sequence[int]) -> str:
    return (
        f"some views are empty, with no object or no beam in them: {_listed(views)}. They will leave streaks. Leave "
        "them out with --bad-views or --views."
    )


@dataclass
class Findings:
    """Tasks may read a view twice, so repairs are kept by band of rows and merge without being counted twice."""

    repairs: dict[str, int] = field(default_factory=dict)  # "view:band": pixels
    levels: dict[str, float] = field(default_factory=dict)  # the highest line integral at each edge, and the "peak"
    remarks: list[str] = field(default_factory=list)  # for the record
    cautions: list[str] = field(default_factory=list)  # warnings that are ready as they are
    bad_views: list[int] = field(default_factory=list)
    means: dict[str, float] = field(default_factory=dict)  # view: the highest mean of any rows that were read
    sinogram: dict[str, tuple[float, list[float]]] = field(default_factory=dict)  # view: rows from the middle, values

    def note_sinogram(self, images: NDArray, views: NDArray, view_count: int, rows: slice, row_count: int) -> None:
        """Keep a thumbnail of the row nearest to the detector's middle, for the report."""
        row = min(max(row_count // 2, rows.start), rows.stop - 1)
        for place in np.flatnonzero(views % -(-view_count // _THUMBNAIL) == 0):
            line = images[place, row - rows.start, :: -(-images.shape[2] // _THUMBNAIL)]
            self._keep_line(str(views[place]), (abs(row - row_count // 2 - 0.25), line.tolist()))

    def note_means(self, images: NDArray, views: NDArray) -> None:
        means = images[:, ::4].mean(axis=(1, 2))
        self._raise_means(dict(zip(map(str, views.tolist()), means.tolist(), strict=True)))

    def _raise_means(self, means: dict[str, float]) -> None:
        self.means.update({view: max(mean, self.means.get(view, mean)) for view, mean in means.items()})

    def _keep_line(self, view: str, line: tuple[float, list[float]]) -> None:
        if view not in self.sinogram or line[0] < self.sinogram[view][0]:
            self.sinogram[view] = line

    def caution(self, *texts: str) -> None:
        self.cautions = sorted({*self.cautions, *texts})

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
        self._raise_means(other.means)
        self.remarks += other.remarks
        self.caution(*other.cautions)
        self.bad_views = sorted({*self.bad_views, *other.bad_views})
        for view, line in other.sinogram.items():
            self._keep_line(view, line)

    @property
    def repaired_pixels(self) -> int:
        return sum(self.repairs.values())

    def crossed(self, edges: Sequence[str], air: float = 0.0) -> list[str]:
        """Those of `edges` that the object reaches, if `air` is the line integral beside it."""
        threshold = _TRUNCATED * max(self.levels.get("peak", 0.0) - air, 0.0)
        return [edge for edge in edges if self.levels.get(edge, air) - air > threshold]

    def _empty_views(self, is_circle: bool) -> list[int]:
        views = np.array(sorted(map(int, self.means)), int)
        means = np.array([self.means[str(view)] for view in views])
        lines = [max(values) for _, values in self.sinogram.values()]
        return empty_views(views, means, float(np.median(lines)), is_circle) if lines else []

    def warnings(
        self,
        outer_edges: Sequence[str],
        air: float | None = 0.0,
        known_empty: Sequence[int] = (),
        is_circle: bool = False,
        remedy: str = "",
    ) -> list[str]:
        """`air` and the `known_empty` views are the check's. Without air, something else has spoilt the edges.

        `remedy` is for truncation.
        """
        found = list(self.cautions)
        peak = self.levels.get("peak", 1.0)
        if self.repairs:
            views = {place.partition(":")[0] for place in self.repairs}
            found.append(
                f"repaired {self.repaired_pixels:,} pixels in {len(views):,} views from their neighbours: they "
                "were outliers, not finite, at or below the dark level, or had no beam in the flat field."
            )
        if self.bad_views:
            found.append(
                f"left out {len(self.bad_views)} bad views, for which their neighbours stand in: "
                f"{_listed(self.bad_views)}."
            )
        empty = self._empty_views(is_circle)
        if set(empty) - set(known_empty):
            found.append(empty_views_warning(empty))
        # A view without beam is high at its edges too.
        has_dark_view = any(self.means[str(view)] > np.median(list(self.means.values())) for view in empty[:_LISTED])
        if not 0 < peak < _MOST_INTEGRAL:
            found.append(
                f"the line integrals peak at {peak:.4g}, which no X-ray scan gives. Check `values`, air_level and the "
                "flat field."
            )
        elif air is not None and not has_dark_view and (crossed := self.crossed(outer_edges, air)):
            share = (max(self.levels[edge] for edge in crossed) - air) / max(peak - air, 1e-30)
            found.append(
                f"the views are truncated: at the {' and '.join(crossed)} line integrals reach {min(share, 1):.0%} of "
                f"their peak. What lies beyond is a guess, so values are approximate, most of all near the rim.{remedy}"
            )
        return found
