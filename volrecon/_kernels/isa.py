"""Which instruction set the vector kernels use."""

import os
from functools import cache

import numpy as np
from numba import config
from numba.core.codegen import get_host_cpu_features

from volrecon._errors import InputError, unknown_name

# A kernel learns the instruction set from the number of lanes, which is part of its numba signature.
_LANES = {"avx512": 16, "avx2": 8, "portable": 4}
_NEEDS = {"avx512": {"+avx512f", "+avx512dq"}, "avx2": {"+avx2", "+fma"}, "portable": set()}
WIDEST = max(_LANES.values())
LaneNumbers = tuple[np.float32, ...]


@cache
def target_features() -> str:
    """The processor features that numba compiles for, which the user may have narrowed."""
    return str(get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)


def available() -> list[str]:
    """The instruction sets that this processor runs, fastest first."""
    features = set(target_features().split(","))
    return [name for name, needs in _NEEDS.items() if needs <= features]


def chosen() -> str:
    """The fastest instruction set, or the one that VOLRECON_KERNEL names."""
    name = os.environ.get("VOLRECON_KERNEL", "").strip().lower() or available()[0]
    if name not in _LANES:
        raise unknown_name("VOLRECON_KERNEL", name, _LANES)
    if name not in available():
        raise InputError(f"VOLRECON_KERNEL={name} does not run on this processor. Unset it, or use {available()[0]}.")
    return name


def lane_numbers() -> LaneNumbers:
    """(0, 1, 2, ...), one for each lane of the chosen instruction set."""
    return tuple(np.arange(_LANES[chosen()], dtype=np.float32))
