"""The small language that kernels are written in: typed spans and structs, vectors of 64 bytes, and their compiler.

Kernels import `kernels`, `structs` and `lanes`. The other modules import numba, and are needed only to compile.
"""
