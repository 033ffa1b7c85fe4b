#ifdef __x86_64__
#define SKETCH_TABLE avx512_kernels
#define SKETCH_NAME "avx512"
#define SKETCH_VECTOR_BYTES 64
#define SKETCH_TARGET "avx512f,avx512dq,avx512bw,avx512vl,fma,popcnt"
#include "kernels.h"
#endif
