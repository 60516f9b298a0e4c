"""Tracing, devices and compiling: the only code that knows JAX's internals."""
