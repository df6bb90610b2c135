"""The lowest layer of the package: compilation, threads, progress and optional imports.

A *kernel* is a numba-compiled function. `jit` has the decorators that define kernels, `compiler`
compiles and caches them, `simd` and `products` hold their building blocks, and `threads` runs them
in parallel. `dask_workers` finds and keeps a cluster's workers. Nothing here knows about indexes or
models.
"""
