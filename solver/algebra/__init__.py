"""Linear algebra: dense blocks, their C kernels, and the global system on the faces."""
