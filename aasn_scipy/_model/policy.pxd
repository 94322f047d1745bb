cimport cython
from aasn_scipy._core.box cimport Box, Point
from aasn_scipy._model.buyer cimport Buyer
from aasn_scipy._model.corrections cimport Corrections
from aasn_scipy._model.diagonal cimport Diagonal
from aasn_scipy._model.identification cimport ActiveSets
from aasn_scipy._model.quasi_newton cimport CorrectedSteps, DiagonalSteps, QuasiNewtonSteps
from aasn_scipy._model.step cimport Move, Step
from aasn_scipy._precision.objective cimport Objective
from aasn_scipy._precision.precision cimport Precision

@cython.final
cdef class Policy:
    cdef readonly object layer, curvature
    cdef Objective _objective
    cdef Box _box
    cdef Precision _precision
    cdef Corrections _corrections
    cdef Diagonal _diagonal
    cdef QuasiNewtonSteps _quasi_newton
    cdef Buyer _buyer
    cdef double _gtol
    cdef bint _is_scaled
    cdef object _hessians, _solver, _newton, _plan, _made_at

    cpdef Step propose(self, Point point, ActiveSets sets)
    cpdef accept(self, Point old, Step step, Move move)
    cdef _choose(self, Point point)
    cdef _correct(self, Point old, Move move, double noise)
