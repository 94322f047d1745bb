cimport cython
from aasn_scipy._core.box cimport Box, Point

@cython.final
cdef class Step:
    cdef public object direction, target, product, path
    cdef public double slope, curvature
    cdef public bint solved

    cpdef double expected(self, double length) except? -1

@cython.final
cdef class Move:
    cdef public Point point
    cdef readonly double length
    cdef readonly bint met_abyss
