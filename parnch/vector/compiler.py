"""Compiling with LLVM, and loading the result."""

from collections.abc import Callable
from functools import cache as remember

from llvmlite import binding, ir

from parnch.vector import cache
from parnch.vector.target import target

_NARROWEST = 32  # bytes in a vector. A real and an imaginary one then fill a cache line.
_LONG = 10_000  # With more instructions, the optimiser takes far more time than it saves.
_loaded: dict[str, int] = {}


def compiled(key: str, write: Callable[[str], ir.Module]) -> int:
    """The address of the function that `write` makes under a given name. `key` describes it."""
    if key not in _loaded:
        name = cache.name_for(f"{target().name} {target().features} {key}")
        binary = cache.read(name) or cache.save(name, _compile(write(name)))
        engine = _engine()
        engine.add_object_file(binding.ObjectFileRef.from_data(binary))
        engine.finalize_object()
        _loaded[key] = engine.get_function_address(name)
    return _loaded[key]


def vector_bytes() -> int:
    """The best width for a vector: that of a register where possible, so that registers last."""
    return max(target().register_bytes, _NARROWEST)


def _machine() -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    family = binding.Target.from_triple(binding.get_process_triple())
    return family.create_target_machine(
        target().name, target().features, opt=2, codemodel="jitdefault", jit=True
    )


@remember
def _engine() -> binding.ExecutionEngine:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())


def _compile(source: ir.Module) -> bytes:
    machine = _machine()
    source.triple, source.data_layout = binding.get_process_triple(), str(machine.target_data)
    module = binding.parse_assembly(str(source))
    module.verify()
    # The code is vector code already, so only the plainest optimisations are of use.
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = False
    builder = binding.create_pass_builder(machine, options)
    if sum(len(block.instructions) for each in source.functions for block in each.blocks) > _LONG:
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()  # This puts the variables into registers.
    else:
        passes = builder.getModulePassManager()
    passes.run(module, builder)
    # LLVM's scheduler would reorder the arithmetic of a butterfly until it overflows the registers.
    # The option holds for the whole process, in which Numba may use LLVM too.
    binding.set_option("", "-enable-misched=false")
    try:
        return machine.emit_object(module)
    finally:
        binding.set_option("", "-enable-misched=true")
