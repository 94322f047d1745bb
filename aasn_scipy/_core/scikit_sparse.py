"""Whether scikit-sparse imports. This must be known first, since `scipy.optimize` tries it too.

One that was built for another NumPy raises ValueError, and SciPy expects only ImportError.
"""

import sys
from importlib import import_module


def _import_failure() -> Exception | None:
    try:
        import_module("sksparse.cholmod")
    except ImportError as error:
        return error
    except Exception as error:
        sys.modules["sksparse"] = None  # type: ignore[assignment]  # reads as absent, for this one import
        try:
            import_module("scipy.optimize")
        finally:
            del sys.modules["sksparse"]
        return error
    return None


FAILURE = _import_failure()
REPAIR_ADVICE = (
    ""
    if FAILURE is None or isinstance(FAILURE, ModuleNotFoundError)
    else f" The installed scikit-sparse fails to import ({FAILURE!r:.120}). Build it again for this NumPy and "
    "SuiteSparse: `pip install --force-reinstall --no-cache-dir --no-deps scikit-sparse==0.4.16`."
)
