"""Every kind of file that volrecon reads."""

from volrecon._formats.readers import bruker, dicom, hdf5, matlab, nikon, phoenix, raw, rtk, tiff_stack, zeiss
from volrecon._formats.readers.folder import PICTURE_READER

# The first that recognises a file reads it. Binary marks are surer than words in a text, so they come first.
READERS = (
    raw.NPY_READER,
    tiff_stack.READER,
    PICTURE_READER,
    hdf5.READER,
    matlab.READER,
    zeiss.READER,
    dicom.READER,
    rtk.GEOMETRY_READER,
    rtk.IMAGE_READER,
    nikon.READER,
    bruker.READER,
    phoenix.READER,
    phoenix.TABLE_READER,
)
