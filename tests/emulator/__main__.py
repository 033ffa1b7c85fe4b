"""Prints the registers and spills of each kernel: `python -m tests.emulator`."""

from . import nvcc

print(f"{'registers (bytes spilled)':45}", *(f"{f'sm_{a}':>9}" for a in nvcc.ARCHITECTURES))
for name in nvcc.compiled(90):
    kernels = (nvcc.compiled(a)[name] for a in nvcc.ARCHITECTURES)
    print(f"{name:45}", *(f"{f'{k.registers} ({k.local_bytes})':>9}" for k in kernels))
