"""RTK's FDK in volrecon's conventions. With (x, y, z) ours, RTK's axes are (x, z, -y)."""

import time

import itk
import numpy as np
from itk import RTK


def fdk(views, keys, degrees, shape, voxel_size, cores, z_center=0.0):
    """Reconstruct line integrals [view, row, column]; return the volume [z, y, x] and the seconds of FDK alone."""
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(cores)
    image_type = itk.Image[itk.F, 3]
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in degrees:
        geometry.AddProjection(keys["source_to_axis"], keys["source_to_detector"], float(angle))

    row_pitch, column_pitch = np.broadcast_to(keys["pixel_size"], 2).tolist()
    _, rows, columns = views.shape
    projections = itk.image_from_array(np.ascontiguousarray(views, np.float32))
    projections.SetSpacing([column_pitch, row_pitch, 1.0])
    axis_column = keys.get("axis_column", (columns - 1) / 2)
    projections.SetOrigin([-axis_column * column_pitch, -(rows - 1) / 2 * row_pitch, 0.0])

    size, spacing = np.array(shape)[[2, 0, 1]], np.broadcast_to(voxel_size, 3)[[2, 0, 1]].astype(float)
    empty = RTK.ConstantImageSource[image_type].New()
    empty.SetSize(size.tolist())
    empty.SetSpacing(spacing.tolist())
    empty.SetOrigin((-(size - 1) / 2 * spacing + [0, z_center, 0]).tolist())

    reconstruction = RTK.FDKConeBeamReconstructionFilter[image_type].New()
    reconstruction.SetInput(0, empty.GetOutput())
    reconstruction.SetInput(1, projections)
    reconstruction.SetGeometry(geometry)
    started = time.perf_counter()
    reconstruction.Update()
    seconds = time.perf_counter() - started
    return itk.array_from_image(reconstruction.GetOutput())[::-1].transpose(1, 0, 2), seconds
