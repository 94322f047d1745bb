cimport cython
from aasn_scipy._core.box cimport Point
from aasn_scipy._model.secant_kernels cimport FreeSet, Pair

cdef double _stretch(double by_gradients, double by_values, double noise) except? -1

@cython.final
cdef class Corrections:
    cdef readonly Py_ssize_t memory
    cdef readonly bint is_steady
    cdef Py_ssize_t _n
    cdef list _pairs
    cdef Pair _spare
    cdef FreeSet _free
    cdef bint _kept_free_set

    cpdef list latest(self, Py_ssize_t count)
    @cython.locals(pair=Pair, last=Pair, curvature=double, slope=double, forward=double, backward=double)
    cpdef Pair add(self, Point old, Point new, double noise)
    cpdef descent(self, gradient, free, solve)
