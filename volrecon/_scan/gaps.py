"""Chunks that are absent from a user's zarr array. zarr omits those of pure air, and a bad copy omits any."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from volrecon._corrections.intensities import invalid
from volrecon._errors import InputError
from volrecon._formats.images import AXES, Images, Reordered
from volrecon._formats.zarr_scan import ZarrImages
from volrecon._geometry.fitting import fit_orbit
from volrecon._geometry.orbit import Orbit
from volrecon._scan.data import ScanData
from volrecon._scan.normalisation import spread_views

_SAMPLES = 8  # pairs of neighbouring views, which show how much views usually differ
_MOST_BORDERS = 64  # that are looked at
_LEAST_LOSS = 0.01  # of a view's sum, or of its pixels
_SURPRISE = 4  # times the usual change from view to view
# Of the highest line integral:
_SOLID = 0.05
_THICKEST = 0.8


@dataclass(frozen=True)
class _Layout:
    stack: ZarrImages
    places: list[int]  # of the view, the row and the column among the stack's axes
    present: NDArray  # for each file, along the view, the row and the column

    @property
    def sides(self) -> list[int]:
        return [self.stack.file_shape[place] for place in self.places]

    def name(self, file: tuple[int, ...]) -> str:
        return self.stack.file_name(tuple(file[self.places.index(axis)] for axis in range(3)))


def _layout(images: Images) -> _Layout | None:
    """None unless files are absent."""
    stack, axes = (images.stack, images.axes) if isinstance(images, Reordered) else (images, AXES)
    if not isinstance(stack, ZarrImages) or stack.is_complete:
        return None
    places = [axes.index(axis) for axis in AXES]
    present = stack.present_files().transpose(places)
    return None if present.all() else _Layout(stack, places, present)


def check_gaps(scan: ScanData) -> list[str]:
    """Refuse a scan whose absent chunks cannot be air. Where they may be, but it looks unlikely, return a warning."""
    views = np.arange(scan.shape[0])
    while scan.part_of is not None:
        scan, selection = scan.part_of
        views = selection.views[views]
    fields = scan.contents.fields.values() if scan.source.flat_field else ()
    return [*(warning for field in fields for warning in _check_field(field)), *_check_views(scan, views)]


def _check_views(scan: ScanData, views: NDArray) -> list[str]:
    layout = _layout(scan.source.images)
    if layout is None:
        return []
    if not layout.present.any():
        raise InputError(f"{scan.label} has no chunks at all, not even {layout.name((0, 0, 0))}. Copy it again.")
    if lost := _lost_views(scan, layout, views):
        # On a helix, an object with a flat end may really leave the beam from one view to the next.
        if _is_helix(scan) and lost.reaches_an_end:
            return [f"{lost.text}, where the object breaks off. It is taken as air. If it is not, copy the scan again."]
        raise InputError(f"{lost.text}, which cannot be air. Copy it again, or leave those views out with --views.")
    return _cut_objects(scan, layout)


def _is_helix(scan: ScanData) -> bool:
    orbit = scan.geometry if isinstance(scan.geometry, Orbit) else fit_orbit(scan.geometry)
    return orbit is not None and orbit.is_helix


def _check_field(field: Images) -> list[str]:
    """A dark field may be all zeros, but not in some frames only. A part that no frame has may be masked."""
    layout = _layout(field)
    if layout is None or field.is_sinogram:
        return []
    lost = ~layout.present & layout.present.any(axis=0)
    if lost.any() and np.count_nonzero(field.mean()) > field.shape[1] * field.shape[2] / 2:
        name = layout.name(tuple(np.argwhere(lost)[0]))
        raise InputError(f"the flat or dark field {field.label} lacks the chunk {name}. Copy it again.")
    never = ~layout.present.any(axis=0)
    if never.all() or not never.any():
        return []
    name = layout.name((0, *np.argwhere(never)[0]))
    return [f"the flat or dark field {field.label} lacks the chunk {name}. Unless that part is masked, copy it again."]


@dataclass(frozen=True)
class _Loss:
    text: str
    reaches_an_end: bool


def _view(scan: ScanData, view: int) -> NDArray:
    return scan.source.line_integrals(np.array([view]), slice(0, scan.shape[1]))[0]


def _sum(values: NDArray) -> float:
    return float(values[~invalid(values)].sum(dtype=float))


def _files_of_pixels(scan: ScanData, layout: _Layout) -> NDArray:
    """For each pixel of a view, the flat index of its file among those of that view."""
    _, height, length = scan.source.images.shape
    rows = np.arange(height)[:, None] // layout.sides[1]
    columns = np.arange(length) // layout.sides[2]
    return scan.source.orientation.apply(rows * layout.present.shape[2] + columns)


def _least_loss(scan: ScanData, layout: _Layout) -> float:
    """The change in a view's sum that stands out, judged from views that have most of their files."""
    counts = layout.present.sum(axis=(1, 2))
    fullest = np.flatnonzero(counts >= np.median(counts[counts > 0]))
    last = scan.shape[0] - 1
    views = np.minimum(fullest[spread_views(len(fullest), _SAMPLES)] * layout.sides[0], max(0, last - 1)).tolist()
    sums = np.array([[_sum(_view(scan, view)), _sum(_view(scan, min(view + 1, last)))] for view in views])
    usual_step = np.percentile(np.abs(np.diff(sums)), 25)
    return float(max(_LEAST_LOSS * np.abs(sums).max(), _SURPRISE * usual_step))


def _is_loss(kept: NDArray, left: NDArray, is_absent: NDArray, least: float) -> bool:
    """Whether the view `left` lacks what its neighbour `kept` shows in the absent pixels.

    What has only moved on to other pixels leaves the view's sum as it was.
    """
    if invalid(left).mean() - invalid(kept).mean() > _LEAST_LOSS:
        return True
    in_gap = _sum(kept[is_absent]) - _sum(left[is_absent])
    in_view = _sum(kept) - _sum(left)
    return abs(in_gap) > least and 0.5 < in_view / in_gap < 2


def _lost_views(scan: ScanData, layout: _Layout, used: NDArray) -> _Loss | None:
    """Looks at the views on either side of each border at which files begin or cease to be absent."""
    present = layout.present
    side = layout.sides[0]
    count = scan.shape[0]
    least_loss = _least_loss(scan, layout)
    files = _files_of_pixels(scan, layout)
    may_see_nothing = _is_helix(scan)

    borders = [(run, run + 1) for run in range(len(present) - 1)] + [(run + 1, run) for run in range(len(present) - 1)]
    sizes = {(full, lacking): int((present[full] & ~present[lacking]).sum()) for full, lacking in borders}
    for full, lacking in sorted(filter(sizes.get, borders), key=lambda border: -sizes[border])[:_MOST_BORDERS]:
        is_gone = present[full] & ~present[lacking]
        place = tuple(np.argwhere(is_gone)[0])
        first, last = _absent_run(present[(slice(None), *place)], lacking)
        views = range(first * side, min(count, (last + 1) * side))
        if not ((used >= views.start) & (used < views.stop)).any():
            continue
        border = max(full, lacking) * side
        view = border - (full < lacking)
        kept = _view(scan, view)
        left = _view(scan, view + lacking - full)
        # An object that enters the beam changes the sum quickly on the sound side too.
        further = min(max(0, view + full - lacking), count - 1)
        is_sound = (present[further // side] & is_gone).any()
        least = max(least_loss, _SURPRISE * abs(_sum(_view(scan, further)) - _sum(kept)) * is_sound)
        is_blank = not (may_see_nothing or present[lacking].any())
        if is_blank or _is_loss(kept, left, is_gone.ravel()[files], least):
            text = f"{scan.label} lacks the chunk {layout.name((lacking, *place))}, of views {views[0]} to {views[-1]}"
            return _Loss(text, reaches_an_end=views.start == 0 or views.stop == count)
    return None


def _absent_run(is_present: NDArray, inside: int) -> tuple[int, int]:
    """The first and the last of the absent files around the one at `inside`."""
    before = np.flatnonzero(is_present[:inside])
    after = np.flatnonzero(is_present[inside:])
    return int(before[-1]) + 1 if len(before) else 0, inside + int(after[0]) - 1 if len(after) else len(is_present) - 1


def _cut_objects(scan: ScanData, layout: _Layout) -> list[str]:
    """A file that is absent in every view changes them all alike, so only an edge through the object shows it."""
    never = ~layout.present.any(axis=0)
    if not never.any():
        return []
    files = _files_of_pixels(scan, layout)
    is_absent = never.ravel()[files]
    images = [_view(scan, view) for view in spread_views(scan.shape[0], _SAMPLES).tolist()]
    highest = np.max([np.where(invalid(image), 0, image) for image in images], axis=0)
    is_suspect = is_absent.copy()
    if (np.array(images)[:, ~is_absent] == 0).any():  # otherwise air is noisy here, and no chunk of it is left out
        share = highest / max(highest.max(), 1e-30)
        is_suspect &= _cuts_object(share, is_absent) | _cuts_object(share.T, is_absent.T).T
    if not (suspects := files[is_suspect]).size:
        return []
    name = layout.name((0, *np.unravel_index(suspects[0], never.shape)))
    return [f"{scan.label} lacks the chunk {name}, which does not look like air. Unless it is, copy the scan again."]


def _cuts_object(share: NDArray, is_absent: NDArray) -> NDArray:
    """Whether each pixel has the object just above and below its gap, or the object's thickest part on one side."""
    rows = np.arange(len(share))[:, None]
    padded = np.pad(share, [(1, 1), (0, 0)])
    row_before = np.maximum.accumulate(np.where(is_absent, -1, rows))
    row_after = np.minimum.accumulate(np.where(is_absent, len(share), rows)[::-1])[::-1]
    before = np.take_along_axis(padded, row_before + 1, axis=0)
    after = np.take_along_axis(padded, row_after + 1, axis=0)
    return (np.minimum(before, after) > _SOLID) | (np.maximum(before, after) > _THICKEST)
