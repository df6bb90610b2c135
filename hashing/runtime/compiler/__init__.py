"""numba's compiler, made to do only the work that kernels need, and each piece of it once.

All use of numba's inner parts is in this folder, which is why its version has an upper bound.
Nothing here changes how numba compiles other code in the process.
"""
