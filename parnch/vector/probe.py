"""A program that tries whether LLVM can compile for a processor: probe.py NAME FEATURES.

It prints the width of that processor's vector registers, in bytes, and how it multiplies and adds.
Where LLVM fails, it aborts the whole process, which is why this runs in one of its own.
"""

import re
import sys

from llvmlite import binding

# Arguments on the stack and a loop of loads are what incomplete models of processors fail on.
_SAMPLE = """
declare <8 x double> @llvm.fmuladd.v8f64(<8 x double>, <8 x double>, <8 x double>)
define i64 @sample(ptr %array, ptr %vectors, i64 %count, i64 %a, i64 %b, i64 %c, i64 %d, i64 %e,
                   i64 %f, i64 %g) {
start:
  %first = mul i64 %f, %g
  br label %loop
loop:
  %i = phi i64 [0, %start], [%next, %loop]
  %total = phi i64 [%first, %start], [%sum, %loop]
  %place = getelementptr i64, ptr %array, i64 %i
  %number = load i64, ptr %place
  %sum = add i64 %total, %number
  %row = getelementptr <8 x double>, ptr %vectors, i64 %number
  %vector = load <8 x double>, ptr %row
  %square = call <8 x double> @llvm.fmuladd.v8f64(<8 x double> %vector, <8 x double> %vector,
                                                  <8 x double> %vector)
  store <8 x double> %square, ptr %row
  %next = add i64 %i, 1
  %done = icmp eq i64 %next, %count
  br i1 %done, label %end, label %loop
end:
  ret i64 %sum
}
"""


def main(name: str, features: str) -> None:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(name, features, opt=2)
    assembly = machine.emit_assembly(binding.parse_assembly(_SAMPLE))
    print(64 if "%zmm" in assembly else 32 if "%ymm" in assembly else 16)
    print(",".join(sorted(set(re.findall(r"\bv?fmadd\d?|\bv?mulpd", assembly)))) or "other")


if __name__ == "__main__":
    main(*sys.argv[1:])
