cimport cython
from aasn_scipy._core.box cimport Point
from aasn_scipy._model.prices cimport Account
from aasn_scipy._precision.objective cimport Objective

@cython.final
cdef class Buyer:
    cdef readonly Account account
    cdef Objective _objective
    cdef double _gtol
    cdef bint _has_looked_ahead
    cdef list _values
    cdef tuple _before_step
    cdef object _hessians, _solver

    cpdef count_what_is_left(self)
    cpdef begin_step(self)
    @cython.locals(calls=double)
    cpdef book_step(self, bint is_steady, corrected, bint is_whole)
    cpdef forecast(self, double value, double residual)
    cpdef note_miss(self, bint has_missed)
