// What this binary was compiled for, reached through ctypes.
#define SKETCH_STRING(...) #__VA_ARGS__
#define SKETCH_EXPAND(...) SKETCH_STRING(__VA_ARGS__)

// Such as "750,800,900".
extern "C" __attribute__((visibility("default"))) const char* torchsketch_architectures() {
  return SKETCH_EXPAND(__CUDA_ARCH_LIST__);
}

// The oldest architecture whose PTX is embedded, such as 90, or 0 if there is none.
extern "C" __attribute__((visibility("default"))) int torchsketch_oldest_ptx() {
  return SKETCH_OLDEST_PTX;
}

// Such as 13000 for CUDA 13.0.
extern "C" __attribute__((visibility("default"))) int torchsketch_cuda_version() {
  return CUDART_VERSION;
}
