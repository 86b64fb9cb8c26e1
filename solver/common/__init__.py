"""What flow and transport share: dense blocks, kernels, the edge system, sampling."""
