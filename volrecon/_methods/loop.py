"""What an iterative method tells the execution layer: operations on tiles, and the order in which to run them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import NDArray

from volrecon._geometry.boxes import Array, Box
from volrecon._stage import Inputs, Stage

Sums = tuple[float, ...]
Tiles = tuple[Sequence[NDArray], Sums]  # one box of each new array, and its share of some totals
Operation = Callable[..., Tiles]  # of (box, *arrays)


class Runner(Protocol):
    def __call__(
        self, space: str, operation: Operation, arrays: Sequence[Array | None], outputs: int, part: slice | None = None
    ) -> tuple[Sequence[Array], Sums]:
        """Run `operation` on the tiles of `space`, or on `part` of its first axis; return new arrays and the totals.

        No array is written twice while it is in use, so a task can always be run again.
        """


@dataclass(frozen=True)
class State:
    """All that is needed to go on after an iteration."""

    arrays: Mapping[str, Any]  # as the runner made them
    numbers: Mapping[str, float] = field(default_factory=dict)
    residuals: Sequence[float] = ()  # one for each finished iteration


class Space(Stage):
    """The shape, tiles and cost of the arrays that operations make. It computes nothing by itself."""

    copies: int  # of its arrays that exist at most

    def compute(self, box: Box, inputs: Inputs) -> NDArray:
        raise NotImplementedError


class Loop(ABC):
    """Runs after the stage `after`; the arrays of its last state then serve the later stages by their names."""

    after: str
    spaces: Sequence[Space]
    iterations: int
    tolerance: float

    @abstractmethod
    def start(self, run: Runner, inputs: Inputs) -> State: ...

    @abstractmethod
    def iterate(self, run: Runner, inputs: Inputs, state: State) -> tuple[State, float]:
        """The next state, and the relative residual."""

    def _is_done(self, state: State) -> bool:
        has_converged = bool(state.residuals) and state.residuals[-1] <= self.tolerance
        return has_converged or len(state.residuals) >= self.iterations

    def states(self, run: Runner, inputs: Inputs, state: State) -> Iterator[State]:
        while not self._is_done(state):
            residuals = state.residuals
            state, residual = self.iterate(run, inputs, state)
            state = State(state.arrays, state.numbers, [*residuals, residual])
            yield state
