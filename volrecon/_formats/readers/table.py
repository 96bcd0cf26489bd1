"""Every kind of file that volrecon reads."""

from volrecon._formats.readers import bruker, dicom, files, hdf5, matlab, nikon, ome_tiff, phoenix, raw, rtk, xre, zeiss

# The first that recognises a file reads it. Binary marks are surer than words in a text, so they come first.
READERS = (
    raw.NPY_READER,
    dicom.READER,
    ome_tiff.READER,
    files.PICTURE_READER,
    matlab.READER,
    matlab.READER_73,
    hdf5.READER,
    zeiss.READER,
    rtk.GEOMETRY_READER,
    rtk.IMAGE_READER,
    nikon.READER,
    xre.READER,
    bruker.READER,
    phoenix.READER,
    phoenix.TABLE_READER,
)
