cimport cython
from aasn_scipy._core.box cimport Point
from aasn_scipy._model.step cimport Move, Step
from aasn_scipy._precision.objective cimport Objective

@cython.final
cdef class Lengthening:
    cdef Objective _objective
    cdef Point _point
    cdef Step _step

    @cython.locals(move=Move)
    cdef Move _until_eased(self, Point whole)
    cdef double _slope(self, Point point) except? -1
