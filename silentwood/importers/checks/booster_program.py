"""A program that asks XGBoost's or LightGBM's C library for a model's predictions on some rows.

It is run by its path and imports only the standard library, so it starts in a few milliseconds. Its
arguments come marshalled on stdin, and the predictions go to stdout as float64.
"""

import array
import marshal
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from ctypes import CDLL, POINTER, byref, c_char_p, c_double, c_float, c_int, c_int64, c_uint64, c_void_p

_MEMORY = 4 << 30
_FLOAT64 = 1


def _caller(path: str, last_error: str) -> Callable[..., None]:
    library = CDLL(path)

    def call(name: str, *arguments: object) -> None:
        if library[name](*arguments):
            explain = library[last_error]
            explain.restype = c_char_p
            raise OSError(explain().decode(errors="replace"))

    return call


def _xgboost(
    path: str, model: bytes, values: bytes, rows: int, outputs: int, rounds: int, marker: float, margin: bool
) -> list[float]:
    call = _caller(path, "XGBGetLastError")
    booster, matrix, singles = c_void_p(), c_void_p(), array.array("f", array.array("d", values))
    call("XGBoosterCreate", None, c_uint64(0), byref(booster))
    call("XGBoosterLoadModelFromBuffer", booster, model, c_uint64(len(model)))
    size = c_uint64(rows), c_uint64(len(singles) // rows)
    call("XGDMatrixCreateFromMat", singles.tobytes(), *size, c_float(marker), byref(matrix))
    if margin:
        zeros = (c_float * (rows * outputs))()
        call("XGDMatrixSetFloatInfo", matrix, b"base_margin", zeros, c_uint64(len(zeros)))
    settings = (
        b'{"type":0,"training":false,"iteration_begin":0,"iteration_end":%d,"strict_shape":true}' % rounds
    )
    shape, result = POINTER(c_uint64)(), POINTER(c_float)()
    call(
        "XGBoosterPredictFromDMatrix",
        booster,
        matrix,
        settings,
        byref(shape),
        byref(c_uint64()),
        byref(result),
    )
    return result[: shape[0] * shape[1]]


def _lightgbm(path: str, model: bytes, values: bytes, rows: int, outputs: int, rounds: int) -> list[float]:
    call = _caller(path, "LGBM_GetLastError")
    booster, result = c_void_p(), (c_double * (rows * outputs))()
    call("LGBM_BoosterLoadModelFromString", model, byref(c_int()), byref(booster))
    # By row, ordinary predictions, from the first iteration on. No count of rounds means all.
    how = (1, 0, 0, rounds or -1, b"")
    columns = len(values) // 8 // rows
    call(
        "LGBM_BoosterPredictForMat", booster, values, _FLOAT64, rows, columns, *how, byref(c_int64()), result
    )
    return list(result)


def limit_memory() -> None:
    """Of this process, which also leaves no core dump."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY, _MEMORY))


def _main() -> None:
    limit_memory()
    library, *arguments = marshal.loads(sys.stdin.buffer.read())
    with open(os.dup(1), "wb") as output:
        # The libraries print their warnings there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        try:
            output.write(array.array("d", (_xgboost if library == "xgboost" else _lightgbm)(*arguments)))
        except OSError as error:
            sys.exit(str(error).strip().partition("\n")[0])  # The rest is a stack trace.


if __name__ == "__main__":
    _main()
