cimport cython
from aasn_scipy._core.box cimport Box, Point
from aasn_scipy._model.step cimport Move, Step
from aasn_scipy._precision.objective cimport Objective

@cython.final
cdef class History:
    cdef readonly Point start, lowest
    cdef readonly list gains, lengths
    cdef readonly double last_decrease
    cdef readonly long headways, idle
    cdef Objective _objective
    cdef Box _box
    cdef list _values
    cdef long _patience
    cdef double _unseen, _least_gain, _least_residual

    cpdef double gained_in(self, Py_ssize_t steps) except? -1
    cpdef restart(self)
    cpdef creep(self)
    cpdef add(self, Point old, Step step, Move move, curvature, bint keeps_lengths)
