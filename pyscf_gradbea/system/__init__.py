"""The operating system: files, signals, memory limits and the compiled kernels."""
