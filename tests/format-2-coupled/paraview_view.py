"""Opens the results beside this file in ParaView, with the interface and streamlines; in 3D, as
slices and an isosurface.

    paraview --script=paraview_view.py        in a window; or File > Load State
    pvpython paraview_view.py view.png        as a picture
    pvpython paraview_view.py NAME view.png   the same, of that solute and not the first
"""

import inspect
import os
import sys

from paraview import simple

BRINKMAN_REGIONS = [1]
IN_3D = False
SOLUTES = ['parent', 'daughter']
FIELDS = ['velocity', 'pressure', 'parent', 'parent_diffusive_flux', 'daughter', 'daughter_diffusive_flux']


def results_file():
    """ParaView does not always tell a script where it is; then look in the working directory."""
    script = globals().get("__file__") or inspect.getframeinfo(inspect.currentframe()).filename
    for folder in (os.path.dirname(os.path.abspath(script)), os.getcwd()):
        path = os.path.join(folder, "solution.xdmf")
        if os.path.exists(path):
            return path
    raise SystemExit("solution.xdmf is not here. Start ParaView in the folder of the results.")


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


def streamlines(solution):
    """From a grid of seeds; in 3D on a slanted plane, which no flow along an axis stays in."""
    x0, x1, y0, y1, z0, z1 = solution.GetDataInformation().GetBounds()
    seeds = simple.Plane(
        registrationName="seeds",
        Origin=[x0 + 0.013 * (x1 - x0), y0 + 0.031 * (y1 - y0), z1 - 0.021 * (z1 - z0)],
        Point1=[x1 - 0.017 * (x1 - x0), y0 + 0.031 * (y1 - y0), z0 + 0.27 * (z1 - z0)],
        Point2=[x0 + 0.013 * (x1 - x0), y1 - 0.037 * (y1 - y0), z1 - 0.23 * (z1 - z0)],
        XResolution=3,
        YResolution=9,
    )
    lines = simple.StreamTracerWithCustomSource(
        Input=solution, SeedSource=seeds, registrationName="streamlines"
    )
    lines.Vectors = ["POINTS", "velocity"]
    # Cells do not share nodes, and the default locator ends lines early without a warning.
    lines.InterpolatorType = "Interpolator with Cell Locator"
    lines.MaximumStreamlineLength = 3 * (x1 - x0 + y1 - y0 + z1 - z0)
    lines.InitialStepLength = lines.MaximumStepLength = 0.1  # of a cell
    lines.MaximumSteps = 20000
    lines.TerminalSpeed = 0
    lines.ComputeVorticity = 0
    return lines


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
    """On one scale for all times, which stays with the field."""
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


solution = simple.XDMFReader(FileNames=[results_file()], registrationName="solution")
solution.UpdatePipeline()
overlays = [(streamlines(solution), [1, 1, 1], 1)] if "velocity" in FIELDS else []
if BRINKMAN_REGIONS:
    overlays.append((interface(solution), [0.9, 0.3, 0.1], 3))
view = show(solution, overlays)
if sys.argv[-1:] and sys.argv[-1].endswith(".png"):
    simple.SaveScreenshot(sys.argv[-1], view, ImageResolution=[1200, 900])
else:
    simple.Render(view)
