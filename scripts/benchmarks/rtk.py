"""RTK's FDK in volrecon's conventions. With (x, y, z) ours, RTK's axes are (x, z, -y)."""

import time

import itk
import numpy as np
from itk import RTK

IMAGE = itk.Image[itk.F, 3]


def _timed_update(step):
    started = time.perf_counter()
    step.Update()
    return time.perf_counter() - started


def _scene(views, keys, degrees, shape, voxel_size, cores, z_center=0.0):
    """The geometry, the projections, and a source of an empty volume."""
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(cores)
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
    empty = RTK.ConstantImageSource[IMAGE].New()
    empty.SetSize(size.tolist())
    empty.SetSpacing(spacing.tolist())
    empty.SetOrigin((-(size - 1) / 2 * spacing + [0, z_center, 0]).tolist())
    return geometry, projections, empty


def fdk(*scene):
    """Reconstruct line integrals [view, row, column]; return the volume [z, y, x] and the seconds of FDK alone."""
    geometry, projections, empty = _scene(*scene)
    reconstruction = RTK.FDKConeBeamReconstructionFilter[IMAGE].New()
    reconstruction.SetInput(0, empty.GetOutput())
    reconstruction.SetInput(1, projections)
    reconstruction.SetGeometry(geometry)
    seconds = _timed_update(reconstruction)
    return itk.array_from_image(reconstruction.GetOutput())[::-1].transpose(1, 0, 2), seconds


def iterative_seconds(views, keys, degrees, side, voxel_size, cores):
    """The seconds of one forward projection by Joseph's method, and of one iteration of conjugate gradients."""
    geometry, projections, empty = _scene(views, keys, degrees, (side,) * 3, voxel_size, cores)
    forward = RTK.JosephForwardProjectionImageFilter[IMAGE, IMAGE].New()
    forward.InPlaceOff()
    forward.SetInput(0, projections)
    forward.SetInput(1, empty.GetOutput())
    forward.SetGeometry(geometry)
    forward_seconds = _timed_update(forward)
    solves = []
    for iterations in (1, 2):
        _, projections, empty = _scene(views, keys, degrees, (side,) * 3, voxel_size, cores)
        weights = itk.image_from_array(np.ones(views.shape, np.float32))  # which each run consumes
        weights.CopyInformation(projections)
        solver = RTK.ConjugateGradientConeBeamReconstructionFilter[IMAGE].New()
        solver.SetInputVolume(empty.GetOutput())
        solver.SetInputProjectionStack(projections)
        solver.SetInputWeights(weights)
        solver.SetGeometry(geometry)
        solver.SetNumberOfIterations(iterations)
        solves.append(_timed_update(solver))
    return forward_seconds, solves[1] - solves[0]
