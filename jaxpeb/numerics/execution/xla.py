"""Compile a function with the options that suit our kernels."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import jax
from jax.stages import Compiled, Lowered

from jaxpeb.numerics.execution import disk_cache

Options = dict[str, str | int]

_CPU_OPTIONS: Options = {
    # Threads work on whole blocks, so splitting each small operation among them only adds waiting.
    # The second pass would drop the barriers of `hints.barrier` before fusion.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,  # bits: AVX-512, on a processor that has it
    # Two options that save a fifth of the time to compile, and were measured to cost no speed.
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 4,
    # Library fusions take reductions out of XLA's loops, and were measured twice as slow here.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Otherwise a scatter-add sums in the order in which its threads arrive, and the compiler picks its
# algorithms by timing them. Either moves the last digits from one run to the next.
_GPU_OPTIONS: Options = {"xla_gpu_deterministic_ops": True}


def lower(
    function: Callable[..., object], arguments: Sequence[object], device: jax.Device
) -> Lowered:
    """`function`, traced for arguments shaped like these."""
    options = compiler_options(device.platform)
    with full_precision():
        return jax.jit(function, compiler_options=options, keep_unused=True).lower(*arguments)


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Keep all of float32 in matrix products. A recent GPU's default, TF32, keeps 10 bits."""
    return jax.default_matmul_precision("highest")


def compiled(lowered: Lowered, device: jax.Device, description: str | None) -> Compiled:
    """Its machine code. With a `description`, the cache keeps it.

    After an edit to the package a kernel is traced again, but compiled only if its program changed.
    """
    if description is None or disk_cache.cache_folder() is None:
        return lowered.compile()
    name = disk_cache.name_of(lowered, compiler_options(device.platform), device)
    program = disk_cache.load_machine_code(name, device)
    if program is None:
        program = lowered.compile()
        disk_cache.store_machine_code(name, program)
    disk_cache.link(description, name, device)
    return program


@functools.cache
def compiler_options(backend: str) -> Options:
    """The tuned options that this version of XLA knows."""
    options = {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}.get(backend, {})
    if _accepted(options):
        return options
    return {name: value for name, value in options.items() if _accepted({name: value})}


def _accepted(options: Options) -> bool:
    """Whether XLA compiles an empty program with them."""
    with contextlib.suppress(Exception):
        jax.jit(lambda: None, compiler_options=options).lower().compile()
        return True
    return False
