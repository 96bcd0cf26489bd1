"""The scans that the benchmark simulates."""

from benchmarks.harness import smooth_phantom

ROW, CLINICAL_VIEWS = 0.6, 1152  # mm at the axis; a turn


def cone(side, views):
    """A half cone of 7.3 degrees, with voxels of 256 / side mm."""
    geometry = {"beam": "cone", "source_to_axis": 1000, "source_to_detector": 1500, "pixel_size": 1.5 * 256 / side}
    geometry["angles"] = {"step": 360 / views}
    return {"shape": [views, side, side], "geometry": geometry, "phantom": smooth_phantom(115)}


def clinical(turns):
    """64 rows by 736 columns at pitch 1."""
    geometry = {
        "beam": "cone", "detector": "curved", "source_to_axis": 595, "source_to_detector": 1085.6,
        "pixel_size": [ROW * 1085.6 / 595, 1.2858], "angles": {"step": 360 / CLINICAL_VIEWS},
        "feed_per_turn": 64 * ROW, "z_start": -32 * ROW * turns,
    }  # fmt: skip
    return {"shape": [turns * CLINICAL_VIEWS, 64, 736], "geometry": geometry, "phantom": smooth_phantom(200, 1e4)}


def two_circles(side):
    """480 views at 256 voxels a side."""
    vectors = {"path": "two-circles", "source_to_axis": 500, "source_to_detector": 1000, "pixel_size": 2 * 256 / side}
    geometry = {"beam": "cone", "vectors": vectors}
    return {"shape": [480 * side // 256, side, side], "geometry": geometry, "phantom": smooth_phantom(115)}


def cube(side):
    return "--shape", f"{side},{side},{side}", "--voxel-size", 256 / side


def slab(slices):
    return "--shape", f"{slices},512,512", "--voxel-size", f"{ROW},0.9,0.9"


def parallel(side, views, slices):
    geometry = {"beam": "parallel", "pixel_size": 1, "angles": {"step": 180 / views}}
    return {"shape": [views, slices, side], "geometry": geometry, "phantom": smooth_phantom(0.45 * side)}
