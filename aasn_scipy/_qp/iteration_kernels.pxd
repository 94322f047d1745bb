cimport cython

@cython.final
cdef class ProjectedCG:
    cdef const int[::1] indptr, indices, group, offsets
    cdef const double[:, ::1] diagonals
    cdef const double[::1] values, weight, lower, upper
    cdef double[::1] step, gradient, direction, product, descent, trial, cut, sums, shifts
    cdef object multiply, direction_array, correction, sums_array
    cdef bint has_matrix, has_diagonals
    cdef Py_ssize_t n
    cdef double curvature, excess, overlap, promise, last_length, gtol
    cdef readonly double squared_residual
    cdef readonly long products
    cdef readonly bint stuck, has_correction

    cpdef bint run(self, long products, double target, double gtol) except -1
    @cython.locals(restarted=bint)
    cdef int _advance(self) except -1 nogil
    cdef int _correct(self) except -1 nogil
    cdef void _stay(self) noexcept nogil
    cdef int _take_exact(self, double slope, bint restarted) except -1 nogil
    cdef int _take_projected(self, double length, bint restarted) except -1 nogil
    @cython.locals(removed=double)
    cdef bint _patch_product(self, double length) noexcept nogil
    cdef double _dot(self, double[::1] a, double[::1] b) noexcept nogil
    @cython.locals(part=double)
    cdef double _turn(self, double momentum) noexcept nogil
    cdef double _multiply(self) except? -1 nogil
    @cython.locals(offset=Py_ssize_t)
    cdef void _multiply_by_diagonals(self) noexcept nogil
    @cython.locals(first=double)
    cdef double _concave_length(self, double slope) noexcept nogil
    @cython.locals(clipped=double, inside=double)
    cdef double _project(self, double length) noexcept nogil
    @cython.locals(squared_residual=double, overlap=double, excess=double, slope=double, descent=double,
                   most=double, least=double)
    cdef void _accept(self, double length) noexcept nogil
