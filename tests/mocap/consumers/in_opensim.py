"""Run by OpenSim's Python: `in_opensim.py RESULT.json FILE...` reports the markers in each file."""

import json
import sys

import opensim


def markers(path):
    if path.endswith(".trc"):
        table = opensim.TimeSeriesTableVec3(path)
        opensim.MarkerData(path)  # the older reader, which the scale tool uses
    else:
        adapter = opensim.C3DFileAdapter()
        table = adapter.getMarkersTable(adapter.read(path))
    return {
        "names": list(table.getColumnLabels()),
        "times": list(table.getIndependentColumn()),
        "unit": table.getTableMetaDataAsString("Units"),
        "rate": float(table.getTableMetaDataAsString("DataRate")),
        "positions": table.flatten().getMatrix().to_numpy().tolist(),
    }


if __name__ == "__main__":
    with open(sys.argv[1], "w") as file:
        json.dump([markers(path) for path in sys.argv[2:]], file)
