from aasn_scipy._calls.calls cimport Calls
from aasn_scipy._core.box cimport Box, Point
from aasn_scipy._precision.precision cimport Precision

cdef class Objective:
    cdef readonly Calls calls
    cdef readonly Box box
    cdef readonly Precision precision
    cdef readonly object differences
    cdef readonly bint is_small
    cdef public bint _may_be_plain
    cdef public object _reading, _survey
    cdef double _calls_per_gradient

    cpdef double tolerance(self, double value) except? -1
    cpdef double value(self, x) except? -1
    cpdef gradient(self, x, double value)
    cpdef move_to(self, Point point)
    cpdef Point point(self, x, double value)
    cpdef Point trial(self, x, double value)
    cpdef Point completed(self, Point trial)
    cpdef tamed(self, x, gradient)
