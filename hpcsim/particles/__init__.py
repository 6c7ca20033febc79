"""Sources of rays, and the tracer with its kernels."""
