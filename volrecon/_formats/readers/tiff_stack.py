"""A TIFF or BigTIFF file with a page for each view."""

import logging
import struct

from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import Contents
from volrecon._formats.images import MOST_VIEWS, Images, Part
from volrecon._formats.location import Location
from volrecon._formats.readers.pictures import TIFF_MARKS, damaged
from volrecon._formats.readers.raw import RawImages
from volrecon._formats.readers.reader import Reader


class TiffPages(Images):
    def __init__(self, location: Location, offsets: list[int], shape: tuple[int, ...], dtype: object) -> None:
        super().__init__(location, (len(offsets), *shape), dtype)
        self._file, self._offsets = location, offsets

    def _read_run(self, views: slice, part: Part, images: NDArray) -> None:
        import tifffile

        with self._file.open() as file, tifffile.TiffFile(file) as tiff:
            for image, view in zip(images, range(views.start, views.stop), strict=True):
                try:
                    tiff.filehandle.seek(self._offsets[view])
                    page = tifffile.TiffPage(tiff, index=view).asarray(maxworkers=1)
                except Exception as problem:  # each codec has errors of its own
                    raise damaged(self.name_of(view), problem) from None
                if page.shape != self.shape[1:] or page.dtype != self.dtype:
                    raise InputError(f"{self.name_of(view)} is unlike the first page in size or type. Save them alike.")
                image[:] = page[part]


def open_tiff_stack(location: Location) -> Images:
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with location.open() as file:
        try:
            tiff = tifffile.TiffFile(file)
            first, offsets, form, size = tiff.pages[0], [tiff.pages[0].offset], tiff.tiff, location.size()
            # Following the chain here, since tifffile takes a broken link for the end.
            while len(offsets) <= MOST_VIEWS and len(offsets) * form.tagsize < size:
                file.seek(offsets[-1])
                file.seek(struct.unpack(form.tagnoformat, file.read(form.tagnosize))[0] * form.tagsize, 1)
                if not (offset := struct.unpack(form.offsetformat, file.read(form.offsetsize))[0]):
                    break
                offsets.append(offset)
            series = tiff.series[0] if tiff.is_imagej or tiff.is_shaped else None
        except Exception as problem:
            raise damaged(location, problem) from None
        if len(set(offsets)) < len(offsets):
            raise damaged(location, "its pages form a loop")
        if first.samplesperpixel != 1:
            raise InputError(f"{location} is a colour image. Give the detector's grey values, one page for each view.")
        promised = (tiff.imagej_metadata or {}).get("images", len(offsets))
        # ImageJ writes a single page header for a stack of more than 4 GB.
        if first.is_contiguous and (
            promised > len(offsets) or (series and series.dataoffset and len(tiff.series) == 1)
        ):
            count = max(promised, series.size // first.size if series else 1)
            return RawImages(
                location, (count, *first.shape), first.dtype.newbyteorder(tiff.byteorder), first.dataoffsets[0]
            )
        return TiffPages(location, offsets, first.shape, first.dtype)


READER = Reader(
    recognises=lambda start: start.startswith(TIFF_MARKS),
    open=lambda location, _: Contents(open_tiff_stack(location), "a TIFF stack"),
)
