"""Writers of volumes for other programs. Each takes the slices one at a time."""

import gzip
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from volrecon._errors import InputError
from volrecon._formats.contents import MM, optional
from volrecon._formats.ome_zarr_04 import write_levels
from volrecon._formats.volume import ome_metadata

MARK = "volrecon export"  # near the start of every file, so that it can be told from the user's own


@dataclass(frozen=True)
class Stream:
    """Slices of `dtype`; a voxel's value in `units` is slope * stored + intercept. Triples are (z, y, x)."""

    slices: Iterator[NDArray]
    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    origin: tuple[float, ...]
    dtype: np.dtype
    units: str
    slope: float = 1.0
    intercept: float = 0.0
    length_unit: str = MM


def _write_imagej(path: Path, stream: Stream, slices: Iterator[NDArray], numbers: range, bigtiff: bool = False) -> None:
    import tifffile

    depth, height, width = stream.voxel_size
    # ImageJ's origin is the index at which the coordinate is 0.
    zero = -np.divide(stream.origin, stream.voxel_size) - [numbers.start, 0, 0]
    unit = "mm" if stream.length_unit == MM else "pixel"
    metadata: dict[str, str | float] = {"axes": "ZYX", "unit": unit, "spacing": depth}
    metadata.update({f"{axis}origin": float(index) for axis, index in zip("zyx", zero, strict=True)})
    if stream.dtype.kind != "f":
        metadata.update(cf=0, c0=stream.intercept, c1=stream.slope, vunit=stream.units)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*ImageJ")  # about size, which the docs cover
        tifffile.imwrite(
            path,
            slices,
            shape=(len(numbers), *stream.shape[1:]),
            dtype=stream.dtype,
            imagej=True,
            bigtiff=bigtiff,
            resolution=(1 / width, 1 / height),
            metadata=metadata,
            software=MARK,
            photometric="minisblack",
        )


def write_tiff(path: Path, stream: Stream) -> None:
    _write_imagej(path, stream, stream.slices, range(stream.shape[0]))


def write_bigtiff(path: Path, stream: Stream) -> None:
    _write_imagej(path, stream, stream.slices, range(stream.shape[0]), bigtiff=True)


def write_tiff_stack(path: Path, stream: Stream) -> None:
    path.mkdir()
    for number, image in enumerate(stream.slices):
        _write_imagej(path / f"slice_{number:06}.tif", stream, iter([image]), range(number, number + 1))


def _write_raw(path: Path, header: bytes, stream: Stream) -> None:
    with gzip.open(path, "wb", 1) if path.name.lower().endswith(".gz") else path.open("wb") as file:
        file.write(header)
        for image in stream.slices:
            file.write(image.tobytes())


def write_nifti(path: Path, stream: Stream) -> None:
    nibabel = optional("nibabel", "nifti", "writing NIfTI")
    header = (nibabel.Nifti1Header if max(stream.shape) < 2**15 else nibabel.Nifti2Header)(endianness="<")
    to_world = np.diag([*stream.voxel_size[::-1], 1.0])
    to_world[:3, 3] = stream.origin[::-1]
    # volrecon's axes run left, posterior and superior, as DICOM's do. NIfTI's run right, anterior and superior.
    affine = np.diag([-1.0, -1.0, 1.0, 1.0]) @ to_world
    header.set_data_shape(stream.shape[::-1])
    header.set_data_dtype(stream.dtype)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm" if stream.length_unit == MM else "unknown")
    header.set_slope_inter(stream.slope, stream.intercept)
    no_extensions = bytes(4)
    header["descrip"] = f"{MARK}, {stream.units}"
    header["vox_offset"] = len(header.binaryblock) + len(no_extensions)
    _write_raw(path, header.binaryblock + no_extensions, stream)


def write_nrrd(path: Path, stream: Stream) -> None:
    dz, dy, dx = stream.voxel_size
    z, y, x = stream.origin
    lines = [
        "NRRD0004",
        f"# {MARK}",
        f"type: {stream.dtype.name.replace('float32', 'float')}",
        "dimension: 3",
        "space: left-posterior-superior",
        "sizes: {} {} {}".format(*stream.shape[::-1]),
        f"space directions: ({dx},0,0) (0,{dy},0) (0,0,{dz})",
        f"space origin: ({x},{y},{z})",
        *(['space units: "mm" "mm" "mm"'] if stream.length_unit == MM else []),
        "kinds: domain domain domain",
        "endian: little",
        "encoding: raw",
        f"units:={stream.units}",
        f"slope:={stream.slope}",
        f"intercept:={stream.intercept}",
    ]
    _write_raw(path, ("\n".join(lines) + "\n\n").encode(), stream)


def write_hdf5(path: Path, stream: Stream) -> None:
    with optional("h5py", "hdf5", "writing HDF5").File(path, "w") as file:
        file.attrs["creator"] = np.bytes_(MARK)
        dataset = file.create_dataset("volume", stream.shape, stream.dtype)
        dataset.attrs.update(axes="z:y:x", voxel_size=stream.voxel_size, origin=stream.origin, units=stream.units)
        dataset.attrs.update(scale_factor=stream.slope, add_offset=stream.intercept)
        if stream.length_unit == MM:
            dataset.attrs["element_size_um"] = np.multiply(stream.voxel_size, 1000)  # which Fiji and ilastik read
        for number, image in enumerate(stream.slices):
            dataset[number] = image


def write_ome_zarr_04(path: Path, stream: Stream) -> None:
    """For viewers that lack zarr 3."""
    import zarr

    ome = ome_metadata(stream, stream.units, stream.length_unit)
    scaling = {"creator": MARK, "units": stream.units, "slope": stream.slope, "intercept": stream.intercept}
    multiscales = [{"version": "0.4", **multiscale} for multiscale in ome["multiscales"]]
    group = zarr.create_group(path, zarr_format=2, attributes={"multiscales": multiscales, "values": scaling})
    write_levels(group, stream.slices, stream.shape, stream.dtype)


def write_dicom(path: Path, stream: Stream) -> None:
    if stream.length_unit != MM:
        raise InputError("DICOM needs lengths in mm, and this volume's are in pixels. Reconstruct with a pixel_size.")
    pydicom = optional("pydicom", "dicom", "writing DICOM")
    new_uid = pydicom.uid.generate_uid

    def decimal(value: float) -> str:
        return pydicom.valuerep.format_number_as_ds(float(value))

    image = pydicom.Dataset()
    image.SOPClassUID = pydicom.uid.CTImageStorage
    image.Modality = "CT"
    image.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
    image.StudyInstanceUID = new_uid()
    image.SeriesInstanceUID = new_uid()
    image.FrameOfReferenceUID = new_uid()
    image.SeriesDescription = MARK
    image.SeriesNumber = 1
    image.PatientPosition = "HFS"
    image.Rows, image.Columns = stream.shape[1:]
    image.PixelSpacing = [decimal(size) for size in stream.voxel_size[1:]]
    image.SliceThickness = decimal(stream.voxel_size[0])
    image.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    image.SamplesPerPixel = 1
    image.PhotometricInterpretation = "MONOCHROME2"
    image.BitsAllocated = 16
    image.BitsStored = 16
    image.HighBit = 15
    image.PixelRepresentation = 1
    image.RescaleSlope = decimal(stream.slope)
    image.RescaleIntercept = 0
    image.RescaleType = "HU"
    required_but_unknown = (
        "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber Manufacturer "
        "ReferringPhysicianName PositionReferenceIndicator KVP AcquisitionNumber Laterality"
    )
    image.update(dict.fromkeys(required_but_unknown.split()))
    path.mkdir()
    for number, pixels in enumerate(stream.slices):
        z = stream.origin[0] + number * stream.voxel_size[0]
        image.SOPInstanceUID = new_uid()
        image.InstanceNumber = number + 1
        image.SliceLocation = decimal(z)
        image.ImagePositionPatient = [decimal(value) for value in (stream.origin[2], stream.origin[1], z)]
        image.add_new("PixelData", "OW", pixels.tobytes())
        image.save_as(path / f"slice_{number:06}.dcm", implicit_vr=True, enforce_file_format=True)


WRITERS: dict[str, Callable[[Path, Stream], None]] = {
    "tiff-stack": write_tiff_stack,
    "tiff": write_tiff,
    "bigtiff": write_bigtiff,
    "nifti": write_nifti,
    "nrrd": write_nrrd,
    "hdf5": write_hdf5,
    "dicom": write_dicom,
    "ome-zarr-0.4": write_ome_zarr_04,
}
SUFFIXES = {
    ".tif": "tiff",
    ".tiff": "tiff",
    ".btf": "bigtiff",
    ".tf8": "bigtiff",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".nrrd": "nrrd",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".dcm": "dicom",
}


def refuse_export_name(name: str, kind: str) -> None:
    """A zarr folder by the name of an image file would open in no viewer."""
    for suffix in SUFFIXES:
        if name.lower().endswith(suffix):
            store = f"{name[: -len(suffix)]}.zarr"
            then = f", and then run: volrecon export {store} {name}" if kind == "volume" else "."
            raise InputError(
                f"a {kind} is written as a zarr folder, which {name} is no name for. Call it {store}{then}"
            )
