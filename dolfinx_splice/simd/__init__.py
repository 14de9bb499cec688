"""How code is compiled, and portable LLVM intrinsics for vectors of numbers."""
