"""gmsh into a tagged primal mesh; the split; the partition."""
