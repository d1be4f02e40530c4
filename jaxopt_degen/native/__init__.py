"""The C++ kernel for the CPU, and its loader."""
