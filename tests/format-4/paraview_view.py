"""Opens the results beside this file in ParaView, with the interface and streamlines; in 3D, as
slices and an isosurface.

    paraview --script=paraview_view.py        in a window; or File > Load State
    pvpython paraview_view.py view.png        as a picture
    pvpython paraview_view.py NAME view.png   the same, of that solute and not the first
"""

import inspect
import os
import shutil
import sys

from paraview import simple
from vtkmodules.vtkRenderingCore import vtkRenderWindow

BRINKMAN_REGIONS = [1]
IN_3D = False
SOLUTES = ['parent', 'daughter']
FIELDS = ['velocity', 'pressure', 'parent', 'parent_diffusive_flux', 'daughter', 'daughter_diffusive_flux']
IS_PICTURE = bool(sys.argv) and sys.argv[-1].endswith(".png")


def results_file():
    """The path of solution.xdmf: beside this script, or else in the working directory, since
    ParaView does not always tell a script where it is."""
    script = globals().get("__file__") or inspect.getframeinfo(inspect.currentframe()).filename
    for folder in (os.path.dirname(os.path.abspath(script)), os.getcwd()):
        path = os.path.join(folder, "solution.xdmf")
        if os.path.exists(path):
            return path
    raise SystemExit("solution.xdmf is not here. Start ParaView in the folder of the results.")


def ensure_display():
    """Start again under a virtual display if need be. A ParaView that uses X crashes without one."""
    has_display = os.environ.get("DISPLAY") or (os.environ.get("WAYLAND_DISPLAY") and not IS_PICTURE)
    if has_display or not vtkRenderWindow().IsA("vtkXOpenGLRenderWindow"):
        return
    programs = [shutil.which("xvfb-run"), shutil.which("pvpython")]
    if not (all(programs) and IS_PICTURE):
        raise SystemExit(
            "There is no display. For a picture, install xvfb and give a name such as view.png; "
            "or use `brinkflow plot`, which needs none."
        )
    # An X server resets when its last client leaves, and ParaView connects several times over.
    server = ["-a", "-s", "-screen 0 1280x1024x24 -noreset"]
    os.execv(programs[0], programs[:1] + server + programs[1:] + sys.argv)


def interface(solution):
    """The outline of the Brinkman cells."""
    parts = [
        simple.Threshold(
            Input=solution,
            registrationName="region %d" % number,
            Scalars=["CELLS", "region"],
            LowerThreshold=number,
            UpperThreshold=number,
        )
        for number in BRINKMAN_REGIONS
    ]
    joined = simple.CleantoGrid(Input=simple.AppendDatasets(Input=parts))
    return simple.FeatureEdges(
        Input=simple.ExtractSurface(Input=joined),
        registrationName="interface",
        FeatureEdges=int(IN_3D),
        NonManifoldEdges=0,
    )


def moved(source, by, name):
    """The source, translated. Unlike Transform, this gives points in double precision."""
    function = "coords + (%r)*iHat + (%r)*jHat + (%r)*kHat" % tuple(by)
    return simple.Calculator(
        Input=source, registrationName=name, CoordinateResults=1, Function=function
    )


def streamlines(solution):
    """Streamlines from a grid of seeds. In 3D its plane is slanted, so no flow stays within it.

    Seeds and lines have single precision, which is half a metre in map coordinates. So they are
    made with the mesh's corner at the origin, and then moved back.
    """
    bounds = solution.GetDataInformation().GetBounds()
    corner = bounds[::2]
    x, y, z = (high - low for low, high in zip(corner, bounds[1::2]))
    # A solute's name could clash with one of the calculator's own.
    flow = simple.PassArrays(Input=solution, registrationName="flow", PointDataArrays=["velocity"])
    local = moved(flow, [-each for each in corner], "flow at the origin")
    seeds = simple.Plane(
        registrationName="seeds",
        Origin=[0.013 * x, 0.031 * y, 0.979 * z],
        Point1=[0.983 * x, 0.031 * y, 0.27 * z],
        Point2=[0.013 * x, 0.963 * y, 0.77 * z],
        XResolution=3,
        YResolution=9,
    )
    lines = simple.StreamTracerWithCustomSource(
        Input=local, SeedSource=seeds, registrationName="streamlines at the origin"
    )
    lines.Vectors = ["POINTS", "velocity"]
    # Cells do not share nodes, and the default locator ends lines early without a warning.
    lines.InterpolatorType = "Interpolator with Cell Locator"
    lines.MaximumStreamlineLength = 3 * (x + y + z)
    lines.InitialStepLength = lines.MaximumStepLength = 0.1  # of a cell
    lines.MaximumSteps = 20000
    lines.TerminalSpeed = 0
    lines.ComputeVorticity = 0
    return moved(lines, corner, "streamlines")


def cutaway(solution, field):
    """An upright and a level slice through the middle, and a surface on which the field is a fifth
    of the way up its last range."""
    bounds = solution.GetDataInformation().GetBounds()
    middle = [0.4999 * low + 0.5001 * high for low, high in zip(bounds[::2], bounds[1::2])]
    upright = [0, 1, 0] if bounds[1] - bounds[0] >= bounds[3] - bounds[2] else [1, 0, 0]
    parts = []
    for name, normal in (("upright slice", upright), ("level slice", [0, 0, 1])):
        parts.append(simple.Slice(Input=solution, registrationName=name))
        parts[-1].SliceType.Origin, parts[-1].SliceType.Normal = middle, normal
    solution.UpdatePipeline(simple.GetAnimationScene().EndTime)
    low, high = solution.PointData[field].GetRange()
    surface = simple.Contour(Input=solution, registrationName="isosurface", ComputeScalars=1)
    surface.ContourBy, surface.Isosurfaces = ["POINTS", field], [low + (high - low) / 5]
    return parts + [surface]


def colour_by(display, field):
    """Colour by a field, on one scale for all times. ParaView keeps that scale for the field."""
    simple.ColorBy(display, ("POINTS", field))
    colours = simple.GetColorTransferFunction(field)
    for name in ("Viridis (matplotlib)", "Viridis"):
        try:
            if colours.ApplyPreset(name, True):
                break
        except RuntimeError:
            pass
    display.RescaleTransferFunctionToDataRangeOverTime()


def show(solution, overlays):
    """Set up the view at the last time. An overlay is a source, a colour and a line width."""
    view = simple.GetActiveViewOrCreate("RenderView")
    view.InteractionMode = "3D" if IN_3D else "2D"
    view.OrientationAxesVisibility = int(IN_3D)
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    scene.GoToLast()
    scalars = SOLUTES + [name for name in FIELDS if name in ("pressure", "head")]
    field = ([word for word in sys.argv[1:] if word in SOLUTES] + scalars + FIELDS + [None])[0]
    has_cutaway = IN_3D and field in scalars
    for source in cutaway(solution, field) if has_cutaway else []:
        simple.ColorBy(simple.Show(source, view), ("POINTS", field))
    display = simple.Show(solution, view)
    simple.SetActiveSource(solution)
    if field:
        for each in [name for name in SOLUTES if name != field] + [field]:
            colour_by(display, each)
        display.SetScalarBarVisibility(view, True)
    if has_cutaway:
        display.SetRepresentationType("Outline")
    if IN_3D:
        view.CameraFocalPoint, view.CameraPosition = [0, 0, 0], [0.45, -0.78, 0.44]
        view.CameraViewUp = [0, 0, 1]
    for source, colour, width in overlays:
        lines = simple.Show(source, view)
        lines.ColorArrayName = ["POINTS", ""]
        lines.AmbientColor = lines.DiffuseColor = colour
        lines.LineWidth = width
    scene.GoToLast()
    simple.ResetCamera(view)
    return view


ensure_display()
solution = simple.XDMFReader(FileNames=[results_file()], registrationName="solution")
solution.UpdatePipeline()
overlays = [(streamlines(solution), [1, 1, 1], 1)] if "velocity" in FIELDS else []
if BRINKMAN_REGIONS:
    overlays.append((interface(solution), [0.9, 0.3, 0.1], 3))
view = show(solution, overlays)
if IS_PICTURE:
    simple.SaveScreenshot(sys.argv[-1], view, ImageResolution=[1200, 900])
else:
    simple.Render(view)
