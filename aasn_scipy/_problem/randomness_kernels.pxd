cimport cython

@cython.locals(state="long long", uniform=double)
cpdef void fill_weights(long long seed, double[::1] out) noexcept
