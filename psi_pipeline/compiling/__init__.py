"""How kernels are compiled: the cache, the processes that fill it, and short cuts in numba."""
