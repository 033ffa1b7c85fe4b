// 16-byte vectors on the compiler's baseline: SSE2 on x86-64, NEON on ARM.
#define SKETCH_TABLE portable_kernels
#define SKETCH_NAME "portable"
#define SKETCH_VECTOR_BYTES 16
#include "kernels.h"
