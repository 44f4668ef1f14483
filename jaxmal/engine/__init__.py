"""One run of one point: the vector field, the mesh, a step, delays, events and the error check."""
