cimport cython
from aasn_scipy._core.box cimport Box, Point
from aasn_scipy._model.corrections cimport Corrections
from aasn_scipy._model.identification cimport ActiveSets
from aasn_scipy._model.step cimport Step

cdef class QuasiNewtonSteps:
    cdef Box _box
    cdef Corrections _corrections
    cdef object _stiffness

    @cython.locals(promised=double, slope=double)
    cpdef Step propose(self, Point point, ActiveSets sets)
    cdef _descent(self, Point point, free)
    cdef Step _mended(self, Point point, free, descent, direction, double promised)

cdef class DiagonalSteps(QuasiNewtonSteps):
    cdef object _scaled, _clipped

    cdef _descent(self, Point point, free)
    cdef Step _mended(self, Point point, free, descent, direction, double promised)

cdef class CorrectedSteps(QuasiNewtonSteps):
    cdef object _matrix, _precision, _solver, _entries, _affordable, _factorised

    cdef _descent(self, Point point, free)
