"""Some of a scan's views and rows, and the geometry keys that follow them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._geometry import values
from volrecon._geometry.keys import Keys, angles_in_degrees, build_geometry
from volrecon._geometry.vectors import FreePath

ScanShape = tuple[int, int, int]
Index = slice | int | list[int] | NDArray
PER_VIEW_KEYS = ("angles", "vectors", "matrices", "heights", "detector_shifts")


@dataclass(frozen=True, eq=False)
class Selection:
    whole: ScanShape
    views: NDArray
    rows: range

    @classmethod
    def of_all(cls, shape: ScanShape) -> "Selection":
        return cls(shape, np.arange(shape[0]), range(shape[1]))

    @classmethod
    def from_index(cls, index: object, shape: ScanShape) -> "Selection":
        """From what stands between the brackets of scan[views, rows]. A single number keeps its axis."""
        parts = list(index) if isinstance(index, tuple) else [index]
        dots = [place for place, part in enumerate(parts) if part is Ellipsis]
        if dots:
            parts[dots[0] : dots[0] + 1] = [slice(None)] * (4 - len(parts))
        if len(parts) > 3:
            raise InputError("a scan is indexed as [views, rows].")
        views, rows, columns = (*parts, slice(None), slice(None), slice(None))[:3]
        if not np.array_equal(_numbers("columns", columns, shape[2]), np.arange(shape[2])):
            raise InputError("a scan is indexed as [views, rows]. To leave out columns, use the option crop.")
        row_numbers = _numbers("rows", rows, shape[1])
        step = int(row_numbers[1] - row_numbers[0]) if len(row_numbers) > 1 else 1
        if step < 1 or (np.diff(row_numbers) != step).any():
            raise InputError(
                "the rows must rise in even steps, as in scan[:, 100:200]. To reverse them, use flip_rows."
            )
        return cls(shape, _numbers("views", views, shape[0]), range(row_numbers[0], row_numbers[-1] + 1, step))

    @property
    def shape(self) -> ScanShape:
        return len(self.views), len(self.rows), self.whole[2]

    @property
    def view_step(self) -> int | None:
        """None if the views are not evenly spaced."""
        steps = np.unique(np.diff(self.views))
        return None if len(steps) > 1 else int(steps[0]) if len(steps) else 1

    def describe(self) -> str:
        parts = []
        if not np.array_equal(self.views, np.arange(self.whole[0])):
            spacing = f" in steps of {self.view_step}" if self.view_step not in (None, 1) else ""
            parts.append(f"{len(self.views)} of {self.whole[0]} views, {self.views[0]} to {self.views[-1]}{spacing}")
        if len(self.rows) < self.whole[1]:
            spacing = f" in steps of {self.rows.step}" if self.rows.step > 1 else ""
            parts.append(f"{len(self.rows)} of {self.whole[1]} rows, {self.rows[0]} to {self.rows[-1]}{spacing}")
        return "; ".join(parts) or "all views and rows"

    def keys(self, keys: Keys) -> dict[str, object]:
        """The geometry of the selection, from that of the whole. Every ray stays where it was."""
        row_shift = (self.rows[0] + self.rows[-1] - (self.whole[1] - 1)) / 2
        if "matrices" in keys:
            matrices = np.asarray(keys["matrices"], float).reshape(-1, 3, 4)[self.views]
            matrices[:, 1] = (matrices[:, 1] - self.rows.start * matrices[:, 2]) / self.rows.step
            return {**keys, "matrices": matrices}
        if "vectors" in keys:
            path = build_geometry(keys, self.whole)
            assert isinstance(path, FreePath)
            path = replace(path, vectors=path.vectors[self.views])
            path = path.regridded(self.shape[1:], (self.rows.step, 1), (row_shift, 0))
            return {**keys, "vectors": path.vectors.reshape(-1, 12)}
        return {**keys, **self._view_keys(keys), **self._row_keys(keys, row_shift)}

    def _view_keys(self, keys: Keys) -> dict[str, object]:
        changed: dict[str, object] = {
            name: np.asarray(keys[name], float)[self.views]
            for name in PER_VIEW_KEYS
            if name != "angles" and np.ndim(keys.get(name, 0)) > 0
        }
        angles = angles_in_degrees(keys, self.whole[0])
        changed["angles"] = angles[self.views]
        if isinstance(given := keys["angles"], Mapping) and self.view_step is not None:
            changed["angles"] = {"start": float(angles[self.views[0]]), "step": given["step"] * self.view_step}
        if feed := values.number("feed_per_turn", keys.get("feed_per_turn", 0)):
            z_start = values.number("z_start", keys.get("z_start", 0))
            changed["z_start"] = z_start + feed * float(angles[self.views[0]] - angles[0]) / 360
        return changed

    def _row_keys(self, keys: Keys, row_shift: float) -> dict[str, object]:
        row_pitch, column_pitch = values.numbers("pixel_size", keys["pixel_size"], "row, column", one_for_all=True)
        row_offset, column_offset = values.numbers(
            "detector_offset", keys.get("detector_offset", (0, 0)), "row, column"
        )
        changed: dict[str, object] = {}
        if self.rows.step > 1:
            changed["pixel_size"] = [row_pitch * self.rows.step, column_pitch]
        if row_shift:
            changed["detector_offset"] = [row_offset + row_shift * row_pitch, column_offset]
        return changed


def _numbers(axis: str, index: object, count: int) -> NDArray:
    """The numbers among `count` that `index` picks, as numpy would."""
    try:
        numbers = np.arange(count)[[index] if isinstance(index, Integral) else index]  # type: ignore[call-overload]
    except (IndexError, TypeError, ValueError) as problem:
        raise InputError(f"{index!r} does not pick from the scan's {count} {axis}: {problem}.") from None
    if numbers.ndim != 1 or not len(numbers):
        raise InputError(f"{index!r} picks none of the scan's {count} {axis}. They count from 0.")
    return numbers
