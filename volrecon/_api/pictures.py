"""Looking at a volume."""

from volrecon._api.description import volume_rows
from volrecon._api.reference import takes
from volrecon._drawing.preview import write_preview
from volrecon._drawing.report import write_report
from volrecon._formats.location import Location, PathLike
from volrecon._formats.volume import Volume, as_volume
from volrecon._options.declaration import checked
from volrecon._options.groups import Numbers, PreviewOptions


@takes(PreviewOptions)
def preview(
    volume: Volume | PathLike, output: PathLike, *, window: "Numbers | None" = None, at: "Numbers | None" = None
) -> None:
    """Draw three orthogonal slices, with a length scale and a grey scale.

    Arguments:
      volume: a volume or its path.
      output: the PNG file to write. An earlier preview is replaced; any other file is not.
    """
    options = checked(PreviewOptions, locals())
    write_preview(as_volume(volume), Location.of(output), options)


def report(volume: Volume | PathLike, output: PathLike) -> None:
    """Write a page with slices, a sinogram, a histogram, a profile, the geometry, the settings and the warnings.

    Arguments:
      volume: a volume or its path.
      output: the HTML file to write. An earlier report is replaced; any other file is not.
    """
    opened = as_volume(volume)
    write_report(opened, volume_rows(opened), Location.of(output))
