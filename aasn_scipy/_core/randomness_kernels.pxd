cimport cython

@cython.locals(state="long long")
cpdef void fill_weights(long long seed, double[::1] out) noexcept
