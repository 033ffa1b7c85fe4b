// Switches stacks. This file is built without sanitizers, which would take a switch for an error.
// swapcontext makes a system call, so it only starts a fiber.
#include <sys/mman.h>
#include <ucontext.h>

#include "machine.h"

namespace emulator {

struct Fiber {
  ucontext_t start;
  void* state[5];
  bool started = false;
};

namespace {

void* scheduler[5];
Fiber* running;

[[noreturn]] __attribute__((noinline)) void jump(void** state) { __builtin_longjmp(state, 1); }

}  // namespace

Fiber* make_fiber(void (*entry)()) {
  constexpr size_t kStack = 256 << 10;
  Fiber* fiber = new Fiber;
  getcontext(&fiber->start);
  void* stack = mmap(nullptr, kStack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  fiber->start.uc_stack = {stack, 0, kStack};
  makecontext(&fiber->start, entry, 0);
  return fiber;
}

void resume(Fiber* fiber) {
  running = fiber;
  if (__builtin_setjmp(scheduler)) return;
  if (running->started) jump(running->state);
  running->started = true;
  setcontext(&running->start);
}

void suspend() {
  if (!__builtin_setjmp(running->state)) jump(scheduler);
}

}  // namespace emulator
