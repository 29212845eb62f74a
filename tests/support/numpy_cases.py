"""Random calls of each function that a traced array takes, by numpy's name for it.

A case takes a `Dice`, and gives the arguments and the keywords of a call that numpy accepts.
"""

from dataclasses import dataclass

import numpy as np

SPECIAL = [np.nan, np.inf, -np.inf, -0.0, 1e30, 1e-30]


@dataclass
class Operand:
    """An array that may be traced. A boolean counts as 0 or 1, unless its type matters."""

    values: np.ndarray
    keeps_type: bool = False


class Dice:
    def __init__(self, seed, kinds=("real", "ties", "whole", "bool", "special")):
        self.random = np.random.default_rng(seed)
        self.kinds = kinds

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def number(self, low, high):
        return int(self.random.integers(low, high + 1))

    def shape(self, least=0, most=3):
        shape = [self.number(1, 4) for _ in range(self.number(least, most))]
        if shape and self.number(0, 3) == 0:  # Past a vector's lanes, or past a block.
            shape[self.number(0, len(shape) - 1)] = self.pick(7, 33, 257)
        return tuple(shape)

    def array(self, shape=None, kind=None, keeps_type=False):
        shape = self.shape() if shape is None else shape
        kind, random = kind or self.pick(*self.kinds), self.random
        values = {
            "real": random.normal(0, self.pick(0.4, 2), shape),
            "ties": random.integers(-6, 7, shape) / self.pick(2, 10),
            "whole": random.integers(-9, 10, shape),
            "bool": random.random(shape) < 0.5,
            "special": np.where(
                random.random(shape) < 0.4,
                random.choice(SPECIAL, shape),
                random.integers(-2, 3, shape),
            ),
        }[kind]
        return Operand(np.asarray(values), keeps_type)

    def part_of(self, shape):
        """A shape that broadcasts to this one."""
        kept = shape[self.pick(0, 0, self.number(0, len(shape))) :]
        return tuple(self.pick(length, length, 1) for length in kept)

    def arrays(self, count, *kinds, keeps_type=False):
        shape = self.shape()
        return [
            self.array(self.part_of(shape), kinds and self.pick(*kinds), keeps_type)
            for _ in range(count)
        ]

    def index(self, length, shape):
        return Operand(np.asarray(self.random.integers(-length, length, shape)), True)

    def axis(self, ndim):
        return self.number(-ndim, ndim - 1)

    def axes(self, ndim):
        chosen = self.random.permutation(ndim)[: self.number(0, ndim)].tolist()
        several = tuple(axis - self.pick(0, ndim) for axis in chosen)
        return self.pick(None, several, self.axis(ndim)) if ndim else None

    def some(self, **options):
        return {name: value for name, value in options.items() if self.pick(True, True, False)}

    def call(self, first, **options):
        """Some of the options, of which the first may go by position."""
        given, leading = self.some(**options), next(iter(options))
        if leading in given and self.pick(True, False):
            return [first, given.pop(leading)], given
        return [first], given


def elementwise(count, *kinds, keeps_type=False):
    return lambda d: (d.arrays(count, *kinds, keeps_type=keeps_type), {})


def reduction(d, **more):
    x = d.array()
    return d.call(x, axis=d.axes(x.values.ndim), keepdims=d.pick(True, False), **more)


def along_one_axis(d, **more):
    x = d.array(d.shape(1))
    return d.call(x, axis=d.pick(None, d.axis(x.values.ndim)), **more)


def average(d):
    shape = d.pick(d.shape(1), (3, 3), (2, 2, 2))
    axis = d.axes(len(shape))
    along = shape if axis in (None, ()) else tuple(shape[a] for a in np.ravel(axis))
    weights = Operand(d.random.uniform(0.5, 2, d.pick(shape, along, along)))
    options = d.some(weights=d.pick(None, weights, weights), keepdims=d.pick(True, False))
    return [d.array(shape), axis], options


def norm(d):
    x = d.array(d.shape(2), d.pick("real", "whole"))
    return [x], d.some(axis=d.pick(d.axis(x.values.ndim), (1, 0)), keepdims=d.pick(True, False))


def power(d):
    base, exponent = d.arrays(2)
    return [base, d.pick(exponent, exponent, d.pick(-2, -1, 0, 1, 2, 3, 4, 5, 1.5))], {}


def clip(d):
    x, low, high = d.arrays(3)
    low, high = d.pick((low, high), (low, None), (None, high))
    return [x, low, high], {}


def diff(d):
    x = d.array(tuple(length + 2 for length in d.shape(1)))
    return d.call(x, n=d.number(0, 2), axis=d.axis(x.values.ndim))


def product(d):
    inner = d.pick(1, 3, 40)
    # The engine skips the left's zeros, whatever they meet on the right.
    right = d.array((inner, *d.shape(0, 1)), d.pick("real", "whole", "bool"))
    return [d.array((*d.shape(0, 2), inner)), right], {}


def join(d, least=1, along=None, has_axis=True):
    shape = d.shape(least)
    axis = d.axis(len(shape)) if along is None else min(along, len(shape) - 1)
    lengths = [list(shape) for _ in range(d.number(1, 3))]
    for one in lengths:
        one[axis] = d.number(1, 3)
    parts = [d.array(tuple(one)) for one in lengths]
    return [parts], {"axis": d.pick(axis, axis, None)} if has_axis else {}


def stack(d):
    shape = d.shape()
    return d.call([d.array(shape) for _ in range(d.number(1, 3))], axis=d.axis(len(shape) + 1))


def getitem(d):
    x, keys = d.array(d.shape(1, 4)), []
    shared = d.shape(0, 2)[:2]
    for length in x.values.shape:
        index = d.index(length, d.part_of(tuple(min(n, 5) for n in shared)))
        start = d.number(0, length - 1)
        part = d.pick(slice(None), slice(start, None, 2), slice(start, None, -1))
        keys.append(d.pick(index, index, part, part, d.number(-length, length - 1)))
    if not shared and d.pick(True, False):
        keys[0] = np.arange(len(x.values)) % 2 == 0
    first = d.number(0, len(keys))
    last = d.number(first, len(keys))
    keys = d.pick(keys, keys[: first + 1], [*keys[:first], ..., *keys[last:]])
    if d.pick(True, False):
        keys.insert(d.number(0, len(keys)), None)
    return [x, tuple(keys)], {}


def take(d):
    x = d.array(d.shape(1))
    axis = d.pick(None, d.axis(x.values.ndim))
    length = x.values.size if axis is None else x.values.shape[axis]
    return [x, d.index(length, d.shape(0, 2))], {"axis": axis}


def bincount(d):
    count = d.pick(1, 5, 300)
    bins = Operand(d.random.integers(6, size=count), True)
    return [bins], {"minlength": d.number(6, 400)} | d.some(weights=d.array((count,)))


def take_along_axis(d):
    x = d.array(d.shape(1))
    if (axis := d.pick(None, d.axis(x.values.ndim), d.axis(x.values.ndim))) is None:
        return [x, d.index(x.values.size, d.shape(1, 1)), axis], {}
    shape = [d.pick(length, length, 1) for length in x.values.shape]
    shape[axis] = d.number(1, 5)
    return [x, d.index(x.values.shape[axis], shape), axis], {}


def sort(d):
    arguments, options = along_one_axis(d)
    return arguments, options | d.pick({"kind": "stable"}, {"stable": True})


def partition(d):
    x = d.array(d.shape(1))
    axis = d.axis(x.values.ndim)
    return [x, d.axis(x.values.shape[axis])], {"axis": axis}


def order_statistic(d):
    x = d.array(d.shape(1))
    axis = d.axes(x.values.ndim)
    return d.call(x, axis=None if axis == () else axis, keepdims=d.pick(True, False))


def quantile(d, most=1):
    (x, *axis), options = order_statistic(d)
    if d.pick(True, False):
        return [x, Operand(np.asarray(d.random.uniform(0, most, d.pick((), 3)))), *axis], options
    q = most * d.pick(0, 1, 0.25, np.array([1, 0.5, 0, 0.125]))
    method = d.pick("linear", "lower", "higher", "midpoint", "nearest")
    return [x, q, *axis], options | {"method": method}


def table(d, least=1):
    length = d.pick(least, 2, 5, 40)
    values = np.sort(d.array((length,), d.pick(*(k for k in d.kinds if k != "special"))).values)
    return Operand(values)


def interp(d):
    knots = Operand(np.cumsum(d.random.uniform(0.2, 1, d.pick(1, 2, 7))) - 2)
    ends = d.some(left=d.array((), "real"), right=0.5)
    options = d.pick({}, ends, {"period": d.pick(7.5, -9.0)})
    return [d.array(), knots, d.array(knots.values.shape, "real")], options


def histogram(d):
    x = d.array(d.shape(1), d.pick(*(kind for kind in d.kinds if kind not in ("special", "ties"))))
    options = d.some(weights=Operand(d.random.uniform(0.5, 2, x.values.shape)))
    bins = d.pick(
        {"bins": d.pick(1, 4, 16), "density": d.pick(True, False)},
        {"bins": 8, "range": (-2, 2)},
        {"bins": table(d, 2)},
    )
    return [x], options | bins


def nan_to_num(d):
    return [d.array()], d.some(nan=2.5, posinf=7.0, neginf=-3.0)


def rearrangement(least, arguments):
    """`arguments(dice, shape)` gives those after the array, and then the keywords."""

    def case(d):
        x = d.array(d.shape(least))
        *more, options = arguments(d, x.values.shape)
        return [x, *more], options

    return case


def order(d):
    return d.some(order=d.pick("C", "F"))


def two_axes(d, shape):
    return d.random.permutation(len(shape))[:2].tolist()


def like(d, *more):
    return [d.array(), *more], d.some(dtype=d.pick(bool, int, float))


def full_like(d):
    x = d.array(kind="real")
    return [x, d.array(d.part_of(x.values.shape), "real")], d.some(dtype=d.pick(bool, int, float))


def astype(d):
    x = d.array(kind=d.pick("real", "ties", "whole", "bool"))
    return [x, d.pick(bool, int, float, np.int8, np.int32, "float64")], {}


def broadcast_to(d):
    shape = d.shape()
    return [d.array(d.part_of(shape)), shape], {}


_UNARY = """negative positive absolute fabs sign exp exp2 expm1 log log2 log10 log1p sqrt square
reciprocal sin cos tan sinh cosh tanh arcsin arccos arctan expit floor ceil rint trunc logical_not
copy shape ndim size isnan isinf isfinite"""
_BINARY = """add subtract multiply divide floor_divide remainder hypot arctan2 logaddexp maximum
minimum greater greater_equal less less_equal equal not_equal logical_and logical_or logical_xor"""

CASES = {
    **dict.fromkeys(_UNARY.split(), elementwise(1)),
    **dict.fromkeys(_BINARY.split(), elementwise(2)),
    **dict.fromkeys(
        ["bitwise_and", "bitwise_or", "bitwise_xor"],
        elementwise(2, "whole", "whole", "bool", keeps_type=True),
    ),
    **dict.fromkeys(["sum", "mean", "prod", "min", "max", "amin", "amax", "any", "all"], reduction),
    **dict.fromkeys(["var", "std"], lambda d: reduction(d, ddof=d.pick(0, 1, 5))),
    **dict.fromkeys(["argmin", "argmax"], lambda d: along_one_axis(d, keepdims=d.pick(0, 1) > 0)),
    **dict.fromkeys(["round", "around"], lambda d: d.call(d.array(), decimals=d.number(-1, 2))),
    **dict.fromkeys(["matmul", "linalg.matmul", "dot"], product),
    **dict.fromkeys(["zeros_like", "ones_like"], like),
    "invert": elementwise(1, "bool", keeps_type=True),
    "where": elementwise(3),
    "power": power,
    "clip": clip,
    "astype": astype,
    "average": average,
    "linalg.norm": norm,
    "cumsum": along_one_axis,
    "diff": diff,
    "outer": lambda d: ([d.array(d.shape(0, 2)), d.array(d.shape(0, 1))], {}),
    "linalg.outer": lambda d: ([d.array(d.shape(1, 1)), d.array(d.shape(1, 1))], {}),
    "stack": stack,
    "concatenate": join,
    "append": lambda d: ([d.array(d.shape(0, 2)), d.array(d.shape(0, 2))], {}),
    "hstack": lambda d: join(d, along=1, has_axis=False),
    "vstack": lambda d: join(d, 2, along=0, has_axis=False),
    "column_stack": lambda d: join(d, 2, along=1, has_axis=False),
    "getitem": getitem,
    "take": take,
    "take_along_axis": take_along_axis,
    "bincount": bincount,
    "count_nonzero": reduction,
    **dict.fromkeys(["sort", "argsort"], sort),
    **dict.fromkeys(["partition", "argpartition"], partition),
    "median": order_statistic,
    "quantile": quantile,
    "percentile": lambda d: quantile(d, 100),
    "searchsorted": lambda d: ([table(d), d.array()], d.some(side=d.pick("left", "right"))),
    "digitize": lambda d: ([d.array(), table(d)], d.some(right=d.pick(True, False))),
    "interp": interp,
    "histogram": histogram,
    "nan_to_num": nan_to_num,
    "broadcast_to": broadcast_to,
    "full_like": full_like,
    "reshape": rearrangement(0, lambda d, shape: [d.pick(-1, shape[::-1], (1, -1)), {}]),
    "ravel": rearrangement(0, lambda d, shape: [order(d)]),
    "transpose": rearrangement(
        0, lambda d, shape: [d.pick(None, tuple(d.random.permutation(len(shape)).tolist())), {}]
    ),
    "roll": rearrangement(1, lambda d, shape: [d.number(-9, 9), d.some(axis=d.axis(len(shape)))]),
    "flip": rearrangement(1, lambda d, shape: [d.some(axis=d.axes(len(shape)))]),
    "fliplr": rearrangement(2, lambda d, shape: [{}]),
    "flipud": rearrangement(1, lambda d, shape: [{}]),
    "rot90": rearrangement(2, lambda d, shape: [d.number(-3, 3), d.some(axes=two_axes(d, shape))]),
    "squeeze": rearrangement(0, lambda d, shape: [{"axis": shape.index(1)} if 1 in shape else {}]),
    "expand_dims": rearrangement(0, lambda d, shape: [d.axis(len(shape) + 1), {}]),
    "repeat": rearrangement(1, lambda d, shape: [d.number(1, 3), d.some(axis=d.axis(len(shape)))]),
    "tile": rearrangement(0, lambda d, shape: [d.pick(2, (2, 1), (1, 2, 1, 2)), {}]),
    "swapaxes": rearrangement(2, lambda d, shape: [*two_axes(d, shape), {}]),
    "moveaxis": rearrangement(2, lambda d, shape: [*two_axes(d, shape), {}]),
    "diagonal": rearrangement(2, lambda d, shape: [0, *two_axes(d, shape), {}]),
}
