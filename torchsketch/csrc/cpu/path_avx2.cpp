#ifdef __x86_64__
#define SKETCH_TABLE avx2_kernels
#define SKETCH_NAME "avx2"
#define SKETCH_VECTOR_BYTES 32
#define SKETCH_TARGET "avx2,fma,popcnt"
#include "kernels.h"
#endif
