"""XDMF, summary, history, checkpoints, pictures."""
