"""The sizes past which input is refused. `docs/case-file.md` lists them."""

#: By the dimension.
DEGREE = {2: 4, 3: 2}
CELLS = 200_000_000
REFINEMENTS = 14
#: Of [accuracy]. The solvers leave errors of their own, not far below it.
LEAST_TOLERANCE = 1e-8
STEPS = 10_000_000
FRAMES = 10_000
SOLUTES = 64
PROFILE_POINTS = 1_000_000
EXPRESSION_CHARACTERS = 10_000
EXPRESSION_DEPTH = 400
SERIES_ROWS = 1_000_000
RASTER_VALUES = 100_000_000
#: Of a site: the points in one shape, and the cells in depth of its layers, or of a lake.
SHAPE_POINTS = 1_000_000
COLUMN_CELLS = 1_000
CASE_FILE_BYTES = 10 * 2**20
TEXT_FILE_BYTES = 2**30
