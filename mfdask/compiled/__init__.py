"""The building blocks of compiled kernels: decorators, vector lanes, and exp and log."""
