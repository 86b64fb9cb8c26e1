"""Linear algebra: dense cell matrices, their static condensation, and the system on the faces."""
