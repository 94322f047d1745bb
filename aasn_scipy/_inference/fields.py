"""The result's `hess` and `hess_inv`, which do their work at first use.

Pickles name `restore_inverse` and `restore_refusal` in this module, so neither may move. The format is the dictionary
in `InverseHessian.__reduce__`. Format 2 lacks "root" and "small_sample", and format 1 also "variance", "rows"
and "spread". All have defaults.
"""

from functools import lru_cache
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from aasn_scipy._calls.functions import SolverScope
from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._inference.free_block import Block, inverted, solve_by_iteration
from aasn_scipy._inference.snapshot import NOTABLE_SPREAD, Snapshot, Unavailable
from aasn_scipy._inference.undetermined import Regular, determined_block
from aasn_scipy._linalg import memory
from aasn_scipy._linalg.backends import CHOLMOD, Backend
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.gram import WithDenseRows
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._model.hints import Hints

FORMAT = 3
_ENTRIES = ("data", "indices", "indptr")  # of a CSR array; asking for anything else must not cost calls


class Source(Protocol):
    def snapshot(self) -> Snapshot | str: ...

    def snapshot_for_pickle(self) -> Snapshot | str: ...

    def products(self) -> Curvature: ...

    def spread_within(self, snapshot: Snapshot, members: Mask) -> float: ...


class InverseHessian(LinearOperator):
    """The inverse of the Hessian's free block, and zero for the variables on a bound."""

    def __init__(
        self,
        free: Mask,
        linear_solver: str,
        final: Source | None,
        known: Snapshot | str | None = None,
        variance: float | None = None,
        refitter: Any = None,
        small_sample: float | None = None,
    ) -> None:
        super().__init__(np.float64, (len(free), len(free)))
        self.free, self.variance = free, variance  # of the residuals, for a least-squares result
        self.small_sample = small_sample  # Huber's factor in that, under a robust loss
        self.hints: Hints | None = None  # for a warm start; they are not pickled
        self.refitter = refitter  # for profiles; None once the result has lost its functions
        self._determined: Regular | None = None
        self._linear_solver, self._final = linear_solver, final
        self._known = known  # the Hessian, or why there is none
        self._unpicklable = ""  # why pickling got no Hessian; asking for it may still succeed
        self._block: Block | None = None

    def _look(self, for_pickle: bool = False) -> Snapshot | str:
        if self._known is None:
            assert self._final is not None
            with SolverScope():
                self._known = self._final.snapshot_for_pickle() if for_pickle else self._final.snapshot()
        return self._known

    def snapshot(self) -> Snapshot:
        if isinstance(known := self._look(), str):
            raise ValueError(known)
        return known

    def _backend(self) -> Backend:
        return Backend(self._linear_solver if CHOLMOD or self._linear_solver != "cholmod" else "auto")

    def block(self) -> Block:
        if self._block is None:
            with SolverScope():
                self._block = inverted(self.snapshot(), self.free, self._backend())
        return self._block

    def determined(self) -> Regular:
        """Where some directions are flat, only the others count towards the spread."""
        if self._determined is None:
            with SolverScope():
                snapshot = self.snapshot()
                block, known = determined_block(snapshot, self.free, self._backend())
                spread = snapshot.spread
                if spread > NOTABLE_SPREAD and block and self._final and (known != self.free).any():
                    spread = self._final.spread_within(snapshot, np.isin(np.arange(len(known)), block.members))
                self._determined = Regular(block, known, spread)
        return self._determined

    @property
    def spread(self) -> float:
        return self._known.spread if isinstance(self._known, Snapshot) else 0.0

    def _matmat(self, columns: Any) -> Floats:
        if np.iscomplexobj(columns):
            return self._matmat(columns.real) + 1j * self._matmat(columns.imag)
        columns = np.asarray(columns.toarray() if sp.issparse(columns) else columns, float)
        out = np.zeros(columns.shape)
        if not self.free.any():
            return out
        with SolverScope():
            products = self._products()
            for j in range(columns.shape[1]):
                column = np.ascontiguousarray(columns[:, j])
                out[:, j] = solve_by_iteration(products, self.free, column) if products else self.block().solve(column)
        return out

    def _products(self) -> Curvature | None:
        """What to iterate on, if there is no matrix or its factor is too large."""
        if isinstance(known := self._look(), str) and self._final:
            return self._final.products()
        try:
            self.block()
        except memory.Refusal:
            assert isinstance(known, Snapshot)
            return Curvature.of(known.matrix, np.zeros(len(self.free)), np.ones(len(self.free)))
        return None

    def _matvec(self, vector: Any) -> Floats:
        return self._matmat(np.asarray(vector).reshape(-1, 1))

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> Floats:
        """The whole inverse as an array."""
        n = self.shape[0]
        with memory.advising("standard_errors and covariance give the parts that are usually wanted."):
            memory.require_memory(f"Forming the dense inverse of {n:,} variables", 3 * 8 * n * n)
        dense = self._matmat(np.eye(n))
        return (dense + dense.T) / 2

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[1]} inverse Hessian with {np.count_nonzero(self.free)} free variables>"

    def settled(self) -> Snapshot | str:
        """What a pickle stores. A result must pickle even if its Hessian cannot be had."""
        try:
            return self._known or self._unpicklable or self._look(for_pickle=True)
        except (Unavailable, MemoryError) as error:
            self._unpicklable = str(error)
        except Exception as error:
            self._unpicklable = f"The Hessian could not be computed when the result was pickled: {error!r}"
        return self._unpicklable

    def __reduce__(self) -> tuple[Any, ...]:
        state: dict[str, Any] = {"format": FORMAT, "free": self.free, "linear_solver": self._linear_solver}
        state.update(variance=self.variance, small_sample=self.small_sample)
        if isinstance(known := self.settled(), str):
            state["refusal"] = known
        else:
            pattern = known.matrix.pattern
            state.update(indptr=pattern.indptr, indices=pattern.indices, values=known.matrix.values, doubt=known.doubt)
            state.update(spread=known.spread, root=known.root)
            state["rows"] = known.matrix.rows if isinstance(known.matrix, WithDenseRows) else None
        return restore_inverse, (state,)


def restore_inverse(state: dict[str, Any]) -> InverseHessian:
    if state["format"] > FORMAT:
        raise ValueError(f"This result is in format {state['format']}, from a newer aasn-scipy. Upgrade to open it.")
    if not (known := state.get("refusal")):
        parts, rows = (Pattern(state["indptr"], state["indices"]), state["values"]), state.get("rows")
        matrix = SymmetricMatrix(*parts) if rows is None else WithDenseRows(*parts, rows)
        known = Snapshot(matrix, state["doubt"], state.get("spread", 0.0), state.get("root"))
    scatter = {name: state.get(name) for name in ("variance", "small_sample")}
    return InverseHessian(state["free"], state["linear_solver"], None, known, **scatter)


@lru_cache(4)
def _without_entries(shape: tuple[int, int]) -> dict[str, Any]:
    """The fields of a CSR array, but for those whose reading is to reach `__getattr__`."""
    return {name: field for name, field in vars(sp.csr_array(shape)).items() if name not in _ENTRIES}


class DeferredHessian(sp.csr_array):
    """A CSR array whose entries arrive when they are first read. It pickles as a plain one."""

    @classmethod
    def of(cls, inverse: InverseHessian) -> "DeferredHessian":
        deferred = cls.__new__(cls)
        deferred.__dict__.update(_without_entries(inverse.shape))
        deferred._inverse = inverse
        return deferred

    def __getattr__(self, name: str) -> Any:
        if "_inverse" not in self.__dict__ or name not in _ENTRIES:
            raise AttributeError(name)
        matrix = self._inverse.snapshot().matrix.to_scipy()
        matrix.eliminate_zeros()
        self.__dict__.update(matrix.__dict__)
        self.__dict__.pop("_inverse", None)
        return getattr(self, name)

    @property
    def dtype(self) -> Any:
        return np.dtype(float) if "_inverse" in self.__dict__ else self.data.dtype

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[1]} sparse Hessian>"

    def __str__(self) -> str:
        return repr(self)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        if "_inverse" in self.__dict__ and isinstance(self._inverse.settled(), str):
            return restore_refusal, (self._inverse,)
        return sp.csr_array, ((self.data, self.indices, self.indptr), self.shape)


def restore_refusal(inverse: InverseHessian) -> DeferredHessian:
    return DeferredHessian.of(inverse)
