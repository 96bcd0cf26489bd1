"""Cropping and binning the detector."""

from dataclasses import dataclass
from typing import Self

from numpy.typing import NDArray

from volrecon._corrections.correction import Correction, ScanFacts
from volrecon._errors import InputError
from volrecon._geometry.vectors import Geometry
from volrecon._options.groups import CorrectionOptions


@dataclass(frozen=True)
class Crop(Correction):
    name = "crop"
    memory = 1

    rows: range
    columns: range

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        assert options.crop
        top, bottom, left, right = options.crop
        _, rows, columns = scan.geometry.shape
        if any(edge % 1 for edge in options.crop) or not (0 <= top < bottom <= rows and 0 <= left < right <= columns):
            edges = ",".join(f"{edge:g}" for edge in options.crop)
            raise InputError(
                f"the crop {edges} is not a range of whole pixels within {rows} rows and {columns} columns."
            )
        return cls(range(int(top), int(bottom)), range(int(left), int(right)))

    def identity(self) -> list[int]:
        return [self.rows.start, self.rows.stop, self.columns.start, self.columns.stop]

    def apply(self, image: NDArray) -> NDArray:
        return image[self.rows.start : self.rows.stop, self.columns.start : self.columns.stop]

    def geometry(self, geometry: Geometry) -> Geometry:
        row_shift = (self.rows.start + self.rows.stop - geometry.rows) / 2
        column_shift = (self.columns.start + self.columns.stop - geometry.columns) / 2
        return geometry.regridded((len(self.rows), len(self.columns)), (1, 1), (row_shift, column_shift))


@dataclass(frozen=True)
class Binning(Correction):
    """The mean of the line integrals in each bin. Pixels left over at the far ends are dropped."""

    name = "binning"

    high: int
    wide: int

    @classmethod
    def make(cls, options: CorrectionOptions, scan: ScanFacts) -> Self:
        assert options.binning
        _, rows, columns = scan.geometry.shape
        is_one_number = len(options.binning) == 1
        high = 1 if is_one_number and rows == 1 else options.binning[0]
        wide = options.binning[-1]
        if high > rows or wide > columns:
            raise InputError(f"binning by {high} x {wide} leaves no pixel of {rows} x {columns}. Bin less.")
        return cls(high, wide)

    def identity(self) -> list[int]:
        return [self.high, self.wide]

    def apply(self, image: NDArray) -> NDArray:
        rows = image.shape[0] // self.high
        columns = image.shape[1] // self.wide
        whole_bins = image[: rows * self.high, : columns * self.wide]
        return whole_bins.reshape(rows, self.high, columns, self.wide).mean(axis=(1, 3))

    def geometry(self, geometry: Geometry) -> Geometry:
        rows, spare_rows = divmod(geometry.rows, self.high)
        columns, spare_columns = divmod(geometry.columns, self.wide)
        return geometry.regridded((rows, columns), (self.high, self.wide), (-spare_rows / 2, -spare_columns / 2))
