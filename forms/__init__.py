"""The elements, the numberings and the UFL forms of the condensed solver, and their compiler."""
