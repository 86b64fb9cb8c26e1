"""Opens the results beside this file in ParaView, with the interface and streamlines.

    paraview --script=paraview_view.py        in a window; or File > Load State
    pvpython paraview_view.py view.png        as a picture
"""

import inspect
import os
import sys

from paraview import simple

BRINKMAN_REGIONS = []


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
        FeatureEdges=0,
        NonManifoldEdges=0,
    )


def streamlines(solution):
    x0, x1, y0, y1, _, _ = solution.GetDataInformation().GetBounds()
    seeds = simple.Plane(
        registrationName="seeds",
        Origin=[x0 + 0.013 * (x1 - x0), y0 + 0.031 * (y1 - y0), 0],
        Point1=[x1 - 0.017 * (x1 - x0), y0 + 0.031 * (y1 - y0), 0],
        Point2=[x0 + 0.013 * (x1 - x0), y1 - 0.037 * (y1 - y0), 0],
        XResolution=3,
        YResolution=9,
    )
    lines = simple.StreamTracerWithCustomSource(
        Input=solution, SeedSource=seeds, registrationName="streamlines"
    )
    lines.Vectors = ["POINTS", "velocity"]
    # Cells do not share nodes, and the default locator ends lines early without a warning.
    lines.InterpolatorType = "Interpolator with Cell Locator"
    lines.MaximumStreamlineLength = 3 * (x1 - x0 + y1 - y0)
    lines.InitialStepLength = lines.MaximumStepLength = 0.1  # of a cell
    lines.MaximumSteps = 20000
    lines.TerminalSpeed = 0
    lines.ComputeVorticity = 0
    return lines


def show(solution, overlays):
    view = simple.GetActiveViewOrCreate("RenderView")
    view.InteractionMode = "2D"
    view.OrientationAxesVisibility = 0
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    field = "concentration" if "concentration" in solution.PointData.keys() else "pressure"
    display = simple.Show(solution, view)
    simple.ColorBy(display, ("POINTS", field))
    colours = simple.GetColorTransferFunction(field)
    for name in ("Viridis (matplotlib)", "Viridis"):
        try:
            if colours.ApplyPreset(name, True):
                break
        except RuntimeError:
            pass
    simple.SetActiveSource(solution)
    display.RescaleTransferFunctionToDataRangeOverTime()
    display.SetScalarBarVisibility(view, True)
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
overlays = [(streamlines(solution), [1, 1, 1], 1)]
if BRINKMAN_REGIONS:
    overlays.append((interface(solution), [0.9, 0.3, 0.1], 3))
view = show(solution, overlays)
if sys.argv[-1:] and sys.argv[-1].endswith(".png"):
    simple.SaveScreenshot(sys.argv[-1], view, ImageResolution=[1200, 900])
else:
    simple.Render(view)
