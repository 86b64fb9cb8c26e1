"""What all folders use: errors, array types, tensors, limits, the ranks, and expressions."""
