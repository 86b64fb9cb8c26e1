"""What flow and transport share: dense blocks, kernels, the face system, sampling."""
