cimport cython
from aasn_scipy._core.box cimport Box, Point

@cython.final
cdef class Calls:
    cdef readonly object fun, jac, seconds
    cdef readonly long long nfev, njev, nhev
    cdef readonly double gradient_epsilon, started
    cdef Box _box
    cdef Point _best
    cdef double _maxfun, _maxtime
    cdef int _tests_left
    cdef bint _has_moved
    cdef tuple _limits, _last, _first
    cdef object _wanted_workers, _workers, _differenced

    cpdef double value(self, x) except? -1
    cpdef gradient(self, x)
    cpdef note_a_step(self)
    @cython.locals(used=cython.longlong)
    cdef double _calls_left(self, task) except? -1
    @cython.locals(start=double)
    cdef tuple _one(self, task, x)
    cdef tuple _record(self, x, value, gradient)
