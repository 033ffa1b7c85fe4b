// What this binary was compiled for, reached through ctypes.
#define SKETCH_STRING(...) #__VA_ARGS__
#define SKETCH_EXPAND(...) SKETCH_STRING(__VA_ARGS__)

// Such as "750,800,900".
extern "C" __attribute__((visibility("default"))) const char* torchsketch_architectures() {
  return SKETCH_EXPAND(__CUDA_ARCH_LIST__);
}

// Such as 13000 for CUDA 13.0.
extern "C" __attribute__((visibility("default"))) int torchsketch_cuda_version() {
  return CUDART_VERSION;
}
