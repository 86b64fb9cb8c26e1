"""The flow and the transport as models that `solver/time/` can advance, and their coupling."""
