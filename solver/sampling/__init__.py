"""A case's data at points of the mesh, averaged where they are finer than its cells."""
