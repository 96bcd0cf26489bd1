"""A tiny scan in every format. Each writer fills a folder and returns what to open and with which hints."""

import struct
import zlib

import h5py
import imagecodecs
import numpy as np
import pydicom
import scipy.io
import tifffile
from PIL import Image

from volrecon._formats.location import Location
from volrecon._formats.opening import Hints, open_input

SECTOR, END, FREE, IN_TABLE = 4096, 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD
COUNTS = np.random.default_rng(0).integers(10, 250, (6, 32, 64)).astype("<u2")
KEYS = {"beam": "parallel", "pixel_size": 1, "angles": {"step": 30}, "air_level": 256}
NIKON = (
    "[XTekCT]\nName=s\nSrcToObject=200\nSrcToDetector=400\nDetectorPixelsX=64\nDetectorPixelsY=32\n"
    "DetectorPixelSizeX=2\nDetectorPixelSizeY=2\nWhiteLevel=256\nProjections=6\nInitialAngle=180\nAngularStep=60\n"
)
BRUKER = (
    "[System]\nScanner=SkyScan1272\n[Acquisition]\nFilename Prefix=s\nNumber Of Files=6\nNumber of Rows=32\n"
    "Number of Columns=64\nObject to Source (mm)=200\nCamera to Source (mm)=400\nImage Pixel Size (um)=1000\n"
    "Rotation Step (deg)=60\nRotation Direction=CC\nReference Intensity=256\n"
)
PHOENIX = (
    "[CT]\nNumberImages=6\nRotationSector=360\n[Image]\nDimX=64\nDimY=32\nFreeRay=256\n"
    "[Geometry]\nFDD=400\nFOD=200\nVoxelSizeX=1\nVoxelSizeY=1\ncx=31.5\n"
)
XRE = (
    '[Data set settings]\nnumber projections = "6"\nimport ROI = "0;0;63;31"\nimport binning = "1"\n'
    '[CT-parameters IN]\nSOD = "200.0"\nSDD = "400.0"\nPixel size = "2.0"\nVoxel size = "1.0"\n'
    'Start angle = "0.0"\nLast angle = "360.0"\n'
)


def opened(path, **hints):
    return open_input(Location.of(path), Hints(**hints))


def pixels(images):
    return images.read(np.arange(images.shape[0]))


def write_compound_file(path, folders):
    """Version 4 of Microsoft's container. Streams are padded to whole sectors, so none goes in its mini stream."""
    table, sectors, entries = [IN_TABLE], [], []

    def store(content):
        count, first = -(-len(content) // SECTOR), len(table)
        table.extend([*range(first + 1, first + count), END])
        sectors.append(content.ljust(count * SECTOR, b"\0"))
        return first, count * SECTOR

    def enter(name, kind, sibling, child, place=(END, 0)):
        title = f"{name}\0".encode("utf-16-le")
        entries.append(struct.pack("<64sHBBIII36xIQ", title, len(title), kind, 1, FREE, sibling, child, *place))
        return len(entries)  # the root goes in front

    def enter_all(members):
        last = FREE
        for name, member in members.items():
            if isinstance(member, dict):
                last = enter(name, 1, last, enter_all(member))
            else:
                last = enter(name, 2, last, FREE, store(member.tobytes()))
        return last

    enter("Root Entry", 5, FREE, enter_all(folders))
    directory, size = store(b"".join([entries[-1], *entries[:-1]]))
    header = struct.pack(
        "<8s16x5H6x10I", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", 0x3E, 4, 0xFFFE, 12, 6, size // SECTOR, 1, directory, 0,
        SECTOR, END, 0, END, 0, 0,
    )  # fmt: skip
    start = header.ljust(512, b"\xff").ljust(SECTOR, b"\0") + np.array(table, "<u4").tobytes().ljust(SECTOR, b"\xff")
    path.write_bytes(start + b"".join(sectors))


def write_image(path, image):
    """In the format that its ending says."""
    if path.suffix == ".tif":
        tifffile.imwrite(path, image)
    elif path.suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(image))
    elif path.suffix in (".bmp", ".jpg"):
        Image.fromarray(image.astype("u1")).save(path, quality=100)
    elif path.suffix == ".fits":
        from astropy.io import fits

        fits.writeto(path, image)
    elif path.suffix == ".edf":
        from fabio.edfimage import EdfImage

        EdfImage(data=image).write(str(path))
    elif path.suffix == ".dcm":
        write_dicom(path, image)
    else:
        path.write_bytes(bytes(8) + image.tobytes())


def write_images(folder, pattern, images=COUNTS, first=0):
    folder.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(images, first):
        write_image(folder / pattern.format(number), image)
    return folder


def write_dicom(path, frames, is_compressed=False, **tags):
    file = pydicom.Dataset()
    file.update({"SOPClassUID": pydicom.uid.XRayAngiographicImageStorage, "SeriesInstanceUID": "1.3", **tags})
    file.set_pixel_data(frames, "MONOCHROME2", 16)
    if is_compressed:
        file.compress(pydicom.uid.RLELossless)
    file.SOPInstanceUID = "1.2"
    file.save_as(path, enforce_file_format=True)
    return path


def write_metaimage(path, data, *lines):
    header = ["NDims = 3", "DimSize = 64 32 6", "ElementType = MET_USHORT", *lines]
    data_name = "LOCAL" if path.suffix == ".mha" else "pixels.raw"
    content = "\n".join([*header, f"ElementDataFile = {data_name}\n"]).encode()
    path.write_bytes(content + data if data_name == "LOCAL" else content)
    if data_name != "LOCAL":
        (path.parent / data_name).write_bytes(data)
    return path


def write_ome_series(folder, names, planes_a_file):
    runs = "".join(
        f'<TiffData FirstZ="{number * planes_a_file}" IFD="0" PlaneCount="{planes_a_file}">'
        f'<UUID FileName="{name}">urn:uuid:{number}</UUID></TiffData>'
        for number, name in enumerate(names)
    )
    description = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image><Pixels '
        f'DimensionOrder="XYZCT" Type="uint16" SizeX="64" SizeY="32" SizeZ="6" SizeC="1" SizeT="1">{runs}</Pixels>'
        "</Image></OME>"
    )
    for name, planes in zip(names, np.split(COUNTS, len(names)), strict=True):
        tifffile.imwrite(folder / name, planes, photometric="minisblack", metadata=None, description=description)
    return folder


def write_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            file[name] = np.atleast_2d(array).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def write_vendor(folder, name, text, pattern="s{:04}.tif", images=COUNTS):
    (write_images(folder, pattern, images) / name).write_text(text)
    return folder / name


def npy(folder):
    np.save(folder / "s.npy", COUNTS)
    return folder / "s.npy", {}


def tiff_stack(folder, **options):
    tifffile.imwrite(folder / "s.tif", COUNTS, **options)
    return folder / "s.tif", {}


def mat(folder):
    scipy.io.savemat(folder / "s.mat", {"views": COUNTS}, do_compression=True)
    return folder / "s.mat", {}


def exchange(folder):
    with h5py.File(folder / "s.h5", "w") as file:
        file["exchange/data"] = COUNTS
        file["exchange/theta"] = np.arange(6) * 30.0
    return folder / "s.h5", {}


def virtual(folder):
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    layout[:] = h5py.VirtualSource("s.h5", "exchange/data", COUNTS.shape)
    exchange(folder)
    with h5py.File(folder / "virtual.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with h5py.File(folder / "link.h5", "w") as file:
        file["data"] = h5py.ExternalLink("virtual.h5", "data")
    return folder / "link.h5", {}


def txrm(folder):
    counts = {"NoOfImages": 6, "ImageHeight": 32, "ImageWidth": 64, "DataType": 5}
    lengths = {"Angles": np.arange(6) * 60, "StoRADistance": -200, "DtoRADistance": 300, "PixelSize": 1000}
    info = {name: np.array(value, "<u4" if name in counts else "<f4") for name, value in (counts | lengths).items()}
    images = {f"Image{number}": image for number, image in enumerate(COUNTS, 1)}
    write_compound_file(folder / "s.txrm", {"ImageData1": images, "ImageInfo": info})
    return folder / "s.txrm", {}


def rtk(folder):
    views = "".join(f"<Projection><GantryAngle>{60 * view}</GantryAngle></Projection>" for view in range(6))
    (folder / "s.xml").write_text(
        "<RTKThreeDCircularGeometry><SourceToIsocenterDistance>200</SourceToIsocenterDistance>"
        f"<SourceToDetectorDistance>400</SourceToDetectorDistance>{views}</RTKThreeDCircularGeometry>"
    )
    return write_metaimage(folder / "s.mhd", COUNTS.tobytes(), "ElementSpacing = 2 2 1", "Offset = -63 -31 0"), {}


def ct_pd(folder):
    for view, image in enumerate(COUNTS):
        file = pydicom.dcmread(write_dicom(folder / f"{view}.dcm", image, InstanceNumber=view + 1))
        floats = {0x70291002: [2], 0x70291006: [2], 0x70311001: [-view], 0x70311002: [view], 0x70311003: [200]}
        floats |= {0x70311031: [400], 0x70311033: [32.5, 16.5]}
        tags = {tag: struct.pack(f"<{len(numbers)}f", *numbers) for tag, numbers in floats.items()}
        tags |= {0x70291010: struct.pack("<H", 32), 0x70291011: struct.pack("<H", 64), 0x7029100B: b"FLAT"}
        for tag, value in tags.items():
            file.add_new(tag, "UN", value)
        file.save_as(folder / f"{view}.dcm")
    return folder, {}


def nikon(folder):
    (folder / "s.ang").write_text("Proj Angle(deg)\n" + "".join(f"{view + 1}: {60 * view}.0\n" for view in range(7)))
    return write_vendor(folder, "s.xtekct", NIKON + "ObjectOffsetX=1.5\nObjectRoll=0.5\n"), {}


def bruker(folder):
    (folder / "s_TS.csv").write_text("Shifts\n,x,y\n" + "".join(f"s{n:04}.tif,{n / 4},{n / 2}\n" for n in range(6)))
    return write_vendor(folder, "s.log", BRUKER), {}


def phoenix(folder):
    (folder / "s.pcp").write_text("datos|x\nImgNr\tRotPos\n" + "".join(f"{n + 1}\t{60 * n}.0\n" for n in range(6)))
    return write_vendor(folder, "s.pca", PHOENIX + "CalibValue=1.5\n"), {}


def xre(folder):
    write_images(folder, "io{:06}.tif", np.full((2, 32, 64), 256, "u2"))
    write_images(folder, "di{:06}.tif", np.full((1, 32, 64), 2, "u2"))
    write_vendor(folder, "data settings XRE.txt", XRE + 'COR = "30"\nVC = "14"\n', "scan_{:06}.tif")
    return folder, {}


def folder_of(ending, **hints):
    return lambda folder: (write_images(folder, "p{}" + ending), hints)


C_ARM = {
    "DistanceSourceToDetector": 400,
    "DistanceSourceToPatient": 200,
    "ImagerPixelSpacing": [2, 2],
    "PositionerPrimaryAngle": -90,
    "PositionerPrimaryAngleIncrement": [0, 30, 60, 90, 120, 150],
}
SAMPLES = {
    "npy": npy,
    "tiff stack": tiff_stack,
    "compressed tiff stack": lambda folder: tiff_stack(folder, compression="zlib", metadata=None),
    "imagej": lambda folder: tiff_stack(folder, imagej=True, truncate=True),
    **{f"{ending} folder": folder_of(f".{ending}") for ending in ("tif", "png", "bmp", "jpg", "fits", "edf", "dcm")},
    "raw folder": folder_of(".raw", raw="uint16,6,32,64,8"),
    "ome-tiff": lambda folder: (write_ome_series(folder, ["s.ome.tif", "s_1.ome.tif"], 3), {}),
    "multi-frame dicom": lambda folder: (write_dicom(folder / "s.dcm", COUNTS, **C_ARM), {}),
    "compressed dicom": lambda folder: (write_dicom(folder / "s.dcm", COUNTS, is_compressed=True), {}),
    "dicom-ct-pd": ct_pd,
    "matlab": mat,
    "matlab 7.3": lambda folder: (write_matlab_73(folder / "s.mat", {"views": COUNTS}), {}),
    "data exchange": exchange,
    "virtual hdf5": virtual,
    "zeiss": txrm,
    "rtk": rtk,
    "compressed metaimage": lambda folder: (
        write_metaimage(folder / "s.mha", zlib.compress(COUNTS.tobytes()), "CompressedData = True"),
        {},
    ),
    "nikon": nikon,
    "bruker": bruker,
    "phoenix": phoenix,
    "xre": xre,
}
