"""The small language that kernels are written in: typed spans and structs, vectors of 64 bytes, and their compiler.

Only `structs` can be imported without numba.
"""
