// What the parts of the emulator share.
#pragma once

#include <string>

#include "cuda.h"

namespace emulator {

struct Settings {
  int order = 0;             // of blocks, warps and lanes: 0 rising, 1 falling, else a random seed
  int64_t last_blocks = -1;  // run only so many blocks of each launch, if not negative
  std::string skip;          // a kernel that is not run
};
inline Settings settings;

// fibers.cpp
struct Fiber;
Fiber* make_fiber(void (*entry)());
void resume(Fiber* fiber);
void suspend();

// memory.cpp
void register_buffer(const void* data, int64_t bytes, bool writable);

// faults.cpp
void run_fault(const sketch::cuda::Context& context, const std::string& name, float* data);

}  // namespace emulator
