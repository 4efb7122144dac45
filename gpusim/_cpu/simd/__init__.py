"""Explicit vector arithmetic, which is printed as LLVM IR."""
