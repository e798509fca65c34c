"""The kernels. Each file is the twin of the torch step or loop of that name, in the language of `simd`."""
