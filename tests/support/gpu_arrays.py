"""Arrays that are as strict as CuPy's, and a namespace for them that counts what it is asked."""

import operator
from collections import Counter

import array_api_compat.numpy as compat
import numpy as np

#: Calls by name. Views cost a GPU nothing, and are not counted.
OPERATIONS = Counter()
LARGEST_EIGH = 250
#: The calls that wait for the device: the one way back, and those that CuPy makes wait unasked.
WAITING = "download", "argpartition", "sign", "clip", "nonzero", "unique_values", "repeat"
_VIEWS = {"reshape", "permute_dims", "diagonal", "expand_dims", "finfo", "result_type"}


def waits():
    return sum(OPERATIONS[name] for name in WAITING)


def bare(value):
    """The NumPy array inside. As in CuPy, a host array cannot take part."""
    if isinstance(value, ndarray):
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(bare, value))
    return value


def wrap(value):
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


class Device:
    mem_info = (1 << 32, 1 << 32)

    def __init__(self, device):
        self.id = device

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        pass

    def synchronize(self):
        pass


class ndarray:
    __array_ufunc__ = None
    device = Device(0)

    def __init__(self, values):
        self._values = values

    def __getattr__(self, name):
        if name in ("shape", "ndim", "dtype", "size", "nbytes", "itemsize", "flags"):
            return getattr(self._values, name)
        if name in ("T", "mT"):
            return wrap(getattr(self._values, name))
        if name in ("view", "reshape"):
            return lambda *args: wrap(getattr(self._values, name)(*args))
        raise AttributeError(name)

    def __array__(self, *args, **options):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def _synchronises(self):
        raise TypeError("Only Backend.download may wait for the GPU.")

    __bool__ = __float__ = __int__ = __index__ = __iter__ = _synchronises

    def __len__(self):
        return len(self._values)

    def __getitem__(self, key):
        return wrap(self._values[bare(key)])

    def __setitem__(self, key, value):
        OPERATIONS["setitem"] += 1
        self._values[bare(key)] = bare(value)

    def set(self, arr, stream):
        assert (self.shape, self.dtype) == (arr.shape, arr.dtype)
        assert self.flags.c_contiguous
        assert arr.flags.c_contiguous
        stream._submit(lambda: np.copyto(self._values, arr))


def counted(function, name):
    def call(*args, device=None, **options):
        result = function(*bare(args), **{key: bare(value) for key, value in options.items()})
        unchanged = name == "astype" and result is bare(args[0])
        if name not in _VIEWS and not unchanged:
            OPERATIONS[name] += 1
        return wrap(result)

    return call


def _define_operators():
    for name in ("add", "sub", "mul", "truediv", "matmul", "pow", "and", "or", "rshift", "lshift"):
        plain, in_place = getattr(operator, f"__{name}__"), getattr(operator, f"__i{name}__")
        setattr(ndarray, f"__{name}__", counted(plain, name))
        setattr(ndarray, f"__r{name}__", counted(lambda a, b, plain=plain: plain(b, a), name))
        setattr(ndarray, f"__i{name}__", counted(in_place, name))
    for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert"):
        setattr(ndarray, f"__{name}__", counted(getattr(operator, name), name))


_define_operators()


def _silent(function):
    """cuSOLVER does not raise on singular input, and its answer is not always NaN."""

    def call(matrix, *others):
        try:
            return function(matrix, *others)
        except np.linalg.LinAlgError:
            return np.full(others[0].shape if others else matrix.shape, 7.0)

    return call


class CUSOLVERError(RuntimeError):
    pass


def _eigh(matrices):
    """A stack goes to a solver for tiny matrices. The other has a limit too, here a low one."""
    assert matrices.ndim == 2 or matrices.shape[-1] <= 32, "a wide stack went to the Jacobi solver"
    if matrices.shape[-1] > LARGEST_EIGH:
        raise CUSOLVERError("CUSOLVER_STATUS_INVALID_VALUE")
    return tuple(np.linalg.eigh(matrices))


class Namespace:
    def __init__(self, module=compat):
        self._module, self.__spec__ = module, None

    def __getattr__(self, name):
        value = getattr(self._module, name)
        if name == "linalg":
            return Namespace(value)
        if name in ("solve", "inv", "cholesky"):
            value = _silent(value)
        value = _eigh if name == "eigh" else value
        return counted(value, name) if callable(value) and not isinstance(value, type) else value
