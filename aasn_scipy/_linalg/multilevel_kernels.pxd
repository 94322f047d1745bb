cimport cython

@cython.locals(threshold="double[::1]", strongest=double, founds=bint, count=int)
cpdef int aggregate(const int[::1] indptr, const int[::1] indices, const double[::1] values,
                    const unsigned char[::1] chosen, double strength, double dominance, int[::1] group) except -1
