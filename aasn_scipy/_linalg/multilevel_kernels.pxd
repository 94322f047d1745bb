cimport cython

@cython.locals(threshold="double[::1]", strongest=double, founds=bint, count=int)
cpdef int aggregate(const int[::1] indptr, const int[::1] indices, const double[::1] values,
                    const unsigned char[::1] chosen, double strength, double dominance, int[::1] group) except -1
@cython.locals(first="int[::1]", following="int[::1]", position="int[::1]", count=int, column=int, i=Py_ssize_t,
               k=Py_ssize_t)
cpdef int coarsen(const int[::1] indptr, const int[::1] indices, const double[::1] values, const int[::1] group,
                  int[::1] coarse_indptr, int[::1] coarse_indices, double[::1] coarse_values,
                  double[::1] diagonal) except -1
