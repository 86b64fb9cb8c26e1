"""For pvpython: prints, as JSON, what each of ParaView's XDMF readers finds in some folders."""

import json
import sys

from paraview import simple


def leaf(data):
    return data.GetBlock(0) if data.IsA("vtkMultiBlockDataSet") else data


def frames(reader):
    reader.UpdatePipelineInformation()
    times = reader.TimestepValues
    times = list(times) if hasattr(times, "__len__") else [times]
    integral = simple.IntegrateVariables(Input=reader)
    for time in times or [0.0]:
        integral.UpdatePipeline(time)
        sizes = integral.GetClientSideObject().GetOutputDataObject(0).GetCellData()
        size = sizes.GetArray("Volume") or sizes.GetArray("Area")
        grid, arrays = leaf(reader.GetClientSideObject().GetOutputDataObject(0)), {}
        for data in (grid.GetPointData(), grid.GetCellData()):
            for array in map(data.GetArray, range(data.GetNumberOfArrays())):
                count = min(50, array.GetNumberOfValues())
                arrays[array.GetName()] = [array.GetValue(i) for i in range(count)]
        yield {"time": time, "size": size.GetValue(0), "arrays": arrays}


def readers(folder):
    path = [f"{folder}/solution.xdmf"]
    return {
        "XDMFReader": list(frames(simple.XDMFReader(FileNames=path))),
        "Xdmf3ReaderS": list(frames(simple.Xdmf3ReaderS(FileName=path))),
        "Xdmf3ReaderT": list(frames(simple.Xdmf3ReaderT(FileName=path))),
    }


if __name__ == "__main__":
    print(json.dumps([readers(folder) for folder in sys.argv[1:]]))
