cimport cython
from aasn_scipy._core.box cimport Box, Point
from aasn_scipy._model.step cimport Move
from aasn_scipy._precision.objective cimport Objective

@cython.final
cdef class EscapeWatch:
    cdef Objective _objective
    cdef Box _box
    cdef Point _start, _earlier, _mark, _last, _last_but_one
    cdef long _steps, _next_mark, _at_the_abyss

    cpdef observe(self, Move move)
    cdef double _decrease(self, Point point) except? -1
    cdef bint _has_run_away(self, Point point) except -1
