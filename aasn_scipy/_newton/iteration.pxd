cimport cython
from aasn_scipy._core.box cimport Box, Point
from aasn_scipy._model.step cimport Move

@cython.final
cdef class Iteration:
    cdef readonly Point start
    cdef readonly object layer
    cdef readonly long steps
    cdef readonly double length
    cdef double _unreviewed

    cpdef add(self, Move move, double calls)
    cpdef bint is_complete(self, Box box, Point point, double noise) except -1
