import enum
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Rows = NDArray[Any]
_Result = TypeVar("_Result")

table_dtypes: dict[str, np.dtype[Any]]

def supported_isas() -> list[str]: ...

class Exact: ...

class Smooth:
    def __init__(self, slope: float, threshold: float, /) -> None: ...

class StraightThrough:
    def __init__(self, slope: float, /) -> None: ...

_Mode = Exact | Smooth | StraightThrough

class Output:
    @property
    def name(self) -> str: ...
    @property
    def shape(self) -> list[int]: ...
    @property
    def differentiable(self) -> bool: ...

class Simulation:
    @property
    def outputs(self) -> list[Output]: ...
    def memory(self, differentiates: bool, /) -> float: ...
    def run_batch(
        self,
        x: _Floats,
        seeds: NDArray[np.uint64],
        cotangent: _Floats,
        mode: _Mode,
        threads: int,
        /,
    ) -> tuple[_Floats, _Floats]: ...

class Run:
    def advance(self, steps: int, /) -> int: ...
    def observe(self) -> _Floats: ...
    def clone(self, number: int, /) -> Run: ...

def advance_all(
    runs: Sequence[Run], steps: int, threads: int, /
) -> tuple[NDArray[np.int32], _Floats]: ...

class SteppedSimulation(Simulation):
    def start(self, x: _Floats, seed: int, mode: _Mode, /) -> Run: ...

class Population:
    def advance(self, steps: int, outputs: Sequence[int], /) -> list[_Floats]: ...
    def present(self, outputs: Sequence[int], /) -> list[_Floats]: ...
    def select(self, parents: NDArray[np.int64], numbers: NDArray[np.uint64], /) -> None: ...
    def observe(self) -> _Floats: ...

class Traced(SteppedSimulation):
    def populate(
        self, x: _Floats, seeds: NDArray[np.uint64], threads: int, keeps_history: bool, /
    ) -> Population: ...
    def memory_in_population(self, keeps_history: bool, /) -> float: ...
    def run_cost(self) -> float: ...

class Controller: ...
class FixedTime(Controller): ...
class Off(Controller): ...

class Actuated(Controller):
    def __init__(
        self,
        phases: Sequence[
            tuple[list[tuple[int, list[int]]], list[int], list[int], bool, bool, float]
        ],
        detectors: Sequence[tuple[list[int], list[int], float, float]],
        *,
        passing_time: float,
        inactive_after: float,
        jammed_after: float,
        has_cycle: bool,
        is_coordinated: bool,
    ) -> None: ...

class Nema(Controller):
    def __init__(
        self,
        places: Sequence[tuple[int, int, int, bool, bool, bool, bool, bool, bool]],
        phases: Sequence[tuple[float, float, float]],
        detection: Sequence[tuple[list[tuple[int, float]], bool, int, int]],
        states: Sequence[int],
        *,
        defaults: Sequence[Sequence[int]],
        has_fixed_force_offs: bool,
        is_type170: bool,
        begin: float,
    ) -> None: ...

class Block(enum.Enum):
    timing = 0
    controller = 1
    demand = 2
    driving = 3

class CityTables:
    dt: float
    steps: int
    ends_when_empty: bool
    teleport_after: float
    max_depart_delay: float
    pedestrian_weight: float
    states: str
    lanes: _Rows
    edges: _Rows
    connections: _Rows
    yields: _Rows
    conflicts: _Rows
    programs: _Rows
    controllers: list[Controller]
    handovers: _Rows
    timing: list[float]
    settings: list[float]
    blocks: list[Block]
    types: _Rows
    routes: _Rows
    route_edges: _Rows
    stops: _Rows
    options: _Rows
    flows: _Rows
    crossings: _Rows
    crossing_conflicts: _Rows
    kerbs: _Rows
    crossing_ways: _Rows
    walk_legs: _Rows
    walks: _Rows
    walker_types: _Rows
    walk_options: _Rows
    walk_flows: _Rows
    demands: _Rows

def picked_demand(seed: int, count: int, /) -> int: ...

class City:
    def __init__(self, tables: CityTables, /) -> None: ...

class Tape: ...

class CityEngine(SteppedSimulation):
    def __init__(self, city: City, isa: str = "") -> None: ...
    @property
    def isa(self) -> str: ...
    def plain_tape_gradient(
        self, x: _Floats, seed: int, mode: _Mode, tape: Tape, /
    ) -> tuple[float, _Floats]: ...
    def tracks(
        self,
        x: _Floats,
        seed: int,
        edges: Sequence[int],
        connections: Sequence[int],
        begin: float,
        end: float,
        /,
    ) -> tuple[_Rows, str]: ...
    def passages(
        self, x: _Floats, seed: int, bounds: Sequence[float], /
    ) -> tuple[_Rows, _Floats, _Floats, _Floats]: ...
    def survey(self, x: _Floats, seed: int, /) -> tuple[_Rows, _Rows, _Rows, _Floats]: ...

class TorusEngine(SteppedSimulation):
    def __init__(
        self,
        *,
        size: int,
        vehicles: int,
        steps: int,
        warmup: int = 0,
        idm: bool = True,
        green: float = 10.0,
        hidden: int = 0,
        layout: int | None = None,
        counts_delay: bool = False,
        weighs_arrivals: bool = False,
        isa: str = "",
    ) -> None: ...
    @property
    def isa(self) -> str: ...
    def plain_tape_gradient(
        self, x: _Floats, seed: int, mode: _Mode, tape: Tape, /
    ) -> tuple[float, _Floats]: ...

class ChosenRoutes:
    def __init__(self, city: City, x: _Floats, seed: int, adapt: bool = True) -> None: ...
    @property
    def volumes(self) -> _Floats: ...
    @property
    def weighted_volumes(self) -> _Floats: ...

class QueueModel(Simulation):
    def __init__(
        self,
        routes: ChosenRoutes,
        *,
        window: float,
        jitter: float,
        storage: float,
        drift_free: bool,
        part: int = 0,
        parts: int = 1,
        headways: _Floats = ...,
    ) -> None: ...

def cellular(size: int, steps: int, target: _Floats, /) -> SteppedSimulation: ...
def single_road(vehicles: int, steps: int, warmup: int, /) -> SteppedSimulation: ...
def prey_predator(side: int, prey: int, predators: int, steps: int, /) -> SteppedSimulation: ...
def virus(side: int, people: int, infected: int, steps: int, /) -> SteppedSimulation: ...
def motorway(steps: int, /) -> SteppedSimulation: ...
def moving_sir(
    *,
    agents: int,
    steps: int,
    warmup: int,
    first: NDArray[np.int32],
    neighbours: NDArray[np.int32],
    reference_x: _Floats,
    reference_seed: int,
    matches_agents: bool,
    shows_agents: bool,
) -> SteppedSimulation: ...

class Constant:
    def __init__(self, values: NDArray[Any], /) -> None: ...

class SparseMatrix:
    def __init__(
        self, first: NDArray[np.uint32], column: NDArray[np.int32], weight: _Floats, /
    ) -> None: ...

class Instruction:
    def __init__(
        self,
        operation: str,
        operands: Sequence[int],
        result: int,
        numbers: Sequence[int],
        text: str,
        links: Sequence[tuple[SparseMatrix, SparseMatrix]],
        callback: Callable[..., _Floats] | None,
        /,
    ) -> None: ...

class Stage:
    def __init__(
        self,
        size: int,
        registers: int,
        instructions: Sequence[Instruction],
        spent: Sequence[int],
        /,
    ) -> None: ...

class Program:
    def __init__(
        self,
        sizes: Sequence[int],
        constants: Sequence[tuple[int, Constant]],
        stages: Sequence[Stage],
        outputs: Sequence[int],
        /,
    ) -> None: ...

def traced_simulation(
    programs: Sequence[Program],
    keep_alive: object,
    parameters: int,
    fixed: int,
    state: int,
    row: int,
    shapes: Sequence[tuple[str, Sequence[int]]],
    steps: int,
    single_precision: bool,
    record_every: int,
    quiet_step: Program | None,
    /,
) -> Traced: ...
def quantile_address(name: str, /) -> int: ...
def pairs_within(
    points: _Floats, radius: _Floats, takes_part: _Floats, side: _Floats, /
) -> NDArray[np.int32]: ...
def uniforms_of_pairs(seed: int, stream: str, step: int, ends: _Floats, /) -> _Floats: ...
def uniforms(seed: int, stream: str, step: int, count: int, /) -> _Floats: ...

class Law:
    fixed: Law
    exponential: Law
    lognormal: Law
    triangular: Law

class Rule:
    latest: Rule
    earliest: Rule
    sum: Rule

class BlockModel:
    @property
    def outputs(self) -> list[Output]: ...
    def replicate(
        self,
        x: _Floats,
        seeds: NDArray[np.uint64],
        first_seed: int,
        count: int,
        differentiated: Sequence[int],
        mode: _Mode,
        threads: int,
        keeps_rows: bool,
        /,
    ) -> tuple[_Floats, _Floats, _Floats]: ...

def activity_network(
    first: Sequence[int],
    before: Sequence[int],
    activity: Sequence[int],
    spreads: Sequence[tuple[Law, float, float, float]],
    prices: Sequence[float],
    deadline: float | None,
    /,
) -> BlockModel: ...
def precedence_diagram(
    spreads: Sequence[tuple[Law, float, float, float]],
    events: Sequence[tuple[Rule, int, Sequence[tuple[int, float, float]]]],
    gives_critical: bool,
    /,
) -> BlockModel: ...
def ambulances(
    bases: int, horizon: float, gap: float, scene: float, side: float, limit: float, /
) -> BlockModel: ...
def queue(
    servers: int,
    customers: int,
    warmup: int,
    batches: int,
    gap: float,
    price: float,
    limit: float,
    /,
) -> BlockModel: ...
def mean_makespans(
    edges: NDArray[np.int32],
    kept: NDArray[np.bool_],
    means: _Floats,
    law: tuple[Law, float, float, float],
    first_seed: int,
    count: int,
    threads: int,
    differentiates: bool,
    /,
) -> _Floats: ...
def mean_order_times(
    edges: NDArray[np.int32],
    kept: NDArray[np.bool_],
    weights: _Floats,
    lengths: Sequence[float],
    to_base: float,
    first_seed: int,
    count: int,
    threads: int,
    /,
) -> _Floats: ...
def are_connected(
    edges: NDArray[np.int32], kept: NDArray[np.bool_], values: _Floats, /
) -> NDArray[np.uint8]: ...
def normal_quantile(u: float, /) -> float: ...
def gamma_quantile(shape: float, u: float, /) -> float: ...
def gamma_quantile_derivative(shape: float, u: float, /) -> float: ...

class Scalar:
    @property
    def value(self) -> float: ...
    def chain(self, value: float, derivative: float, /) -> Self: ...
    def __add__(self, other: Any, /) -> Self: ...
    def __radd__(self, other: Any, /) -> Self: ...
    def __sub__(self, other: Any, /) -> Self: ...
    def __rsub__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...
    def __rmul__(self, other: Any, /) -> Self: ...
    def __truediv__(self, other: Any, /) -> Self: ...
    def __rtruediv__(self, other: Any, /) -> Self: ...
    def __neg__(self) -> Self: ...
    def __abs__(self) -> Self: ...
    def __lt__(self, other: Any, /) -> bool: ...
    def __le__(self, other: Any, /) -> bool: ...
    def __gt__(self, other: Any, /) -> bool: ...
    def __ge__(self, other: Any, /) -> bool: ...

class Uniform(float): ...

class UniformSequence:
    _has_drawn: bool
    def __init__(self, seed: int, name: str, /) -> None: ...
    def _uniform(self) -> float: ...
    def _draw(self, distribution: str, size: Any, name: str | None, /, *arguments: Any) -> Any: ...
    def random(self, size: Any = None, *, name: str | None = None) -> Any: ...

def add_sampler(
    name: str,
    function: Callable[..., Any] | None,
    arithmetic: object,
    variate: str,
    ranges: Sequence[tuple[float, float]],
    takes_scalars: bool,
    /,
) -> None: ...
def poisson_quantile(mean: float, u: float, /) -> float: ...
def poisson_place(mean: float, u: float, /) -> float: ...
def binomial_place(trials: float, p: float, u: float, /) -> float: ...
def binomial_quantile(trials: float, p: float, u: float, /) -> float: ...

class EventTape:
    def __init__(self, compare: Callable[[bool, Any, Any], object] | None, /) -> None: ...
    def record(
        self, kind: type[Scalar], x: Sequence[float], job: Callable[[list[Any]], _Result], /
    ) -> _Result: ...
    def jacobian(self, outputs: list[Any], /) -> _Floats: ...
