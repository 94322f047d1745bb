cimport cython
from aasn_scipy._core.box cimport Box, Point
from aasn_scipy._model.step cimport Step
from aasn_scipy._precision.objective cimport Objective
from aasn_scipy._precision.precision cimport Precision
from aasn_scipy._verdict.history cimport History

@cython.final
cdef class Stopping:
    cdef Objective _objective
    cdef Box _box
    cdef Precision _precision
    cdef History _history
    cdef object _settings

    cpdef by_gtol(self, Point point, bint is_stuck=*)
    cpdef by_xtol(self, Point point, Step step)
    cpdef by_ftol(self, Point point, Step step)
    cpdef double allowed_by_ftol(self, Point point) except? -1
    cpdef bint seems_done(self, Point point, Step step, strategy) except -1
    @cython.locals(whole=double, travelled=double, residual=double, rounding=double)
    cdef bint _has_settled(self, Point point, Step step, strategy) except -1
