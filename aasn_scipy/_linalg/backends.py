"""The choice among the ways to factorise."""

from aasn_scipy._core.scikit_sparse import FAILURE, REPAIR_ADVICE
from aasn_scipy._core.warning import warn
from aasn_scipy._linalg.cholmod import CholmodFactor
from aasn_scipy._linalg.dense import DenseFactor
from aasn_scipy._linalg.envelope import EnvelopeFactor
from aasn_scipy._linalg.factor import Factor, Unanalysed
from aasn_scipy._linalg.matrix import Pattern
from aasn_scipy._linalg.superlu import SuperLUFactor


def _installed_cholmod() -> tuple[type[CholmodFactor] | None, str]:
    """The binding to use, or else how to get one."""
    if FAILURE is None:
        from aasn_scipy._linalg.cholmod_sksparse import ScikitSparseFactor

        return ScikitSparseFactor, ""
    try:
        from aasn_scipy._linalg.cholmod_cvxopt import CvxoptFactor
    except ModuleNotFoundError:
        return None, REPAIR_ADVICE
    except Exception as error:
        return None, f" The installed CVXOPT fails to import ({error!r:.120}).{REPAIR_ADVICE}"
    return CvxoptFactor, ""


CHOLMOD, _faults = _installed_cholmod()
_INSTALL_ADVICE = f"To get it, `pip install 'cvxopt>=1.3.2'`, which is the extra [fast].{_faults}"

_SUFFERS_FROM = 5000  # variables in a block; below this SuperLU loses only milliseconds
_DENSE_SHARE = 0.25  # a block this full fills in almost completely
_CHEAP_FACTOR = 1.5  # of the least work of an analysis; for CHOLMOD, about what forming the matrix twice costs
_LAPACK_FROM = 100  # variables; below this the envelope kernel is as fast and has less overhead


class Backend:
    """Analyses patterns for the option `linear_solver`."""

    def __init__(self, linear_solver: str, is_quiet: bool = False, known: CholmodFactor | None = None) -> None:
        """`known` is an earlier analysis, which serves if the pattern turns out the same."""
        if linear_solver == "cholmod" and not CHOLMOD:
            raise ImportError(f"linear_solver='cholmod' needs CHOLMOD. {_INSTALL_ADVICE}")
        self.choice, self.is_named = linear_solver, linear_solver != "auto"
        self._sparse = CHOLMOD if CHOLMOD and linear_solver != "scipy" else SuperLUFactor
        self.name = "scipy" if self._sparse is SuperLUFactor else "cholmod"
        self._owes_warning = not (CHOLMOD or self.is_named or is_quiet)
        self._known = known if isinstance(known, self._sparse) else None
        self._priced: tuple[Pattern | None, float] = (None, 0.0)

    def analysis_work(self, pattern: Pattern) -> float:
        if self._priced[0] is not pattern:
            self._priced = pattern, self._sparse.analysis_work(pattern)
        return self._priced[1]

    def cheap_work(self, pattern: Pattern) -> float:
        """On the library's own scale, so that the same patterns earn exact steps under either."""
        return _CHEAP_FACTOR * self._sparse.work_per_entry * pattern.nnz

    def without_analysis(self, pattern: Pattern) -> Factor | None:
        """A factor that needs no reordering, if one suits the pattern."""
        if self.is_named and self.name == "cholmod":
            return None
        if pattern.nnz >= _DENSE_SHARE * pattern.n**2 and (pattern.n >= _LAPACK_FROM or self.is_named):
            return DenseFactor(pattern)
        if self.is_named:
            return None
        envelope = EnvelopeFactor(pattern)
        return envelope if envelope.work <= self._sparse.work_per_entry * pattern.nnz else None

    def analyse(self, pattern: Pattern) -> Factor:
        if factor := self.without_analysis(pattern):
            return factor
        if self._known and self._known.is_of(pattern):
            return self._known.blank()
        if self._owes_warning and pattern.n >= _SUFFERS_FROM:
            self._owes_warning = False
            warn(
                f"Without CHOLMOD, SciPy factorises this problem, which is slower. {_INSTALL_ADVICE} "
                "linear_solver='scipy' silences this warning."
            )
        try:
            return self._sparse(pattern)
        except MemoryError:
            return Unanalysed(pattern)
