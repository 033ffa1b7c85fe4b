// Runs torch's own ops on CUDA tensors by their CPU kernels. python/standin/routing.py says which.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/core/LegacyTypeDispatch.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/zeros.h>
#include <c10/cuda/CUDAStream.h>
#include <torch/library.h>

#include <span>

#include "mirror.h"

namespace standin {
namespace {

// The same numbers as in routing.py.
enum Trait {
  kTakesCpuScalars = 1,
  kTakesCpuTensors = 2,
  kWaits = 4,
  kFloatsOnly = 8,
  kWaitsInMagma = 16,
  kHeedsTf32 = 32
};

std::unordered_map<c10::OperatorName, int> traits;
thread_local int depth = 0;  // of routed ops within routed ops, which are not logged

template <class F>
c10::IValue map_tensors(const c10::IValue& value, F f) {
  if (value.isTensor()) return f(value.toTensor());
  if (!value.isList()) return value;
  c10::impl::GenericList list(value.toList().elementType());
  for (const c10::IValue& item : value.toListRef()) list.push_back(map_tensors(item, f));
  return list;
}

template <class F>
void for_tensors(const c10::IValue& value, F f) {
  map_tensors(value, [&](const at::Tensor& t) { return t.defined() ? f(t), t : t; });
}

bool is_written(const c10::Argument& argument) {
  return argument.alias_info() && argument.alias_info()->isWrite();
}

c10::Device device_of(const torch::jit::Stack& arguments) {
  std::optional<c10::Device> device;
  for (const c10::IValue& value : arguments) {
    if (value.isDevice() && !device) device = value.toDevice();
    for_tensors(
        value, [&](const at::Tensor& t) { device = !device && t.is_cuda() ? t.device() : device; });
  }
  return device && device->has_index() ? *device
                                       : c10::Device(at::kCUDA, c10::cuda::current_device());
}

// The sizes are those that torch's `_int_mm_out_cuda` checks. cuBLAS's manual asks of int8 on
// tensor cores that the summed axis be contiguous in both factors, with leading dimensions that are
// multiples of 4 and addresses aligned to 16 bytes.
void check_integer_product(const at::Tensor& a, const at::Tensor& b) {
  TORCH_CHECK(a.dim() == 2 && b.dim() == 2, "_int_mm takes matrices");
  TORCH_CHECK(a.size(0) > 16, "self.size(0) needs to be greater than 16, but got ", a.size(0));
  for (const int64_t size : {a.size(1), b.size(1)}) {
    TORCH_CHECK(size > 0 && size % 8 == 0, "a size needs to be a multiple of 8, but got ", size);
  }
  for (const at::Tensor& t : {a, b.t()}) {
    const bool is_aligned = t.stride(0) % 4 == 0 && uint64_t(t.const_data_ptr()) % 16 == 0;
    TORCH_CHECK(t.stride(1) == 1 && is_aligned, "CUDA error: CUBLAS_STATUS_NOT_SUPPORTED");
  }
}

// Raises where the CUDA kernel would and the CPU kernel would not.
void check(const c10::FunctionSchema& schema, const torch::jit::Stack& arguments,
           c10::Device device) {
  const int trait = traits.at(schema.operator_name());
  if (schema.name() == "aten::_int_mm") {
    check_integer_product(arguments[0].toTensor(), arguments[1].toTensor());
  }
  for (size_t i = 0; i < arguments.size(); ++i) {
    const bool is_index = schema.arguments()[i].name() == "indices" && arguments[i].isList();
    for_tensors(arguments[i], [&](const at::Tensor& t) {
      const bool is_scalar = t.dim() == 0 && !is_written(schema.arguments()[i]);
      const bool may_be_on_cpu = is_index || (is_scalar && trait & kTakesCpuScalars);
      TORCH_CHECK(t.device() == device || trait & kTakesCpuTensors || (t.is_cpu() && may_be_on_cpu),
                  "Expected all tensors to be on the same device, but found at least two devices, ",
                  device, " and ", t.device(), "! (in ", schema.name(), ")");
      TORCH_CHECK(!(trait & kFloatsOnly) || t.is_floating_point() || t.is_complex(), schema.name(),
                  " is not implemented on CUDA for ", t.scalar_type());
    });
  }
}

// Why the host would wait for the device in this call, or nothing.
std::string cause_to_wait(const c10::FunctionSchema& schema, const torch::jit::Stack& arguments) {
  if (traits.at(schema.operator_name()) & kWaits) return schema.name();
  if (traits.at(schema.operator_name()) & kWaitsInMagma) {
    constexpr int64_t kMostForCublas = 16;  // torch may send a batch of a higher order to MAGMA
    const at::Tensor& A = arguments[0].toTensor();
    const int64_t order = A.size(-1);
    if (order > kMostForCublas && A.numel() > order * A.size(-2)) return schema.name();
  }
  if (schema.name() == "aten::copy_" && !arguments[2].toBool() && arguments[0].toTensor().numel()) {
    if (arguments[0].toTensor().is_cpu()) return "copy to the host";
    if (arguments[1].toTensor().is_cpu()) return "copy from the host";
  }
  std::string cause;
  const auto indices = schema.argumentIndexWithName("indices");
  if (indices && arguments[*indices].isList()) {
    for_tensors(arguments[*indices], [&](const at::Tensor& t) {
      if (t.is_cpu() || t.scalar_type() == at::kBool) cause = "index by a mask or from the host";
    });
  }
  return cause;
}

// The address and the bytes of each dense tensor, as JSON pairs.
std::string operands_of(const torch::jit::Stack& arguments) {
  std::string text;
  for (const c10::IValue& value : arguments) {
    for_tensors(value, [&](const at::Tensor& t) {
      if (t.layout() != at::kStrided || !t.is_cuda()) return;
      text += (text.empty() ? "[" : ",[") + std::to_string(uint64_t(t.const_data_ptr())) + "," +
              std::to_string(t.nbytes()) + "]";
    });
  }
  return text;
}

// A CPU generator that follows from the state of a CUDA one, which moves on.
at::Generator host_generator(const c10::IValue& given, c10::Device device) {
  at::Generator source =
      given.isNone() ? at::globalContext().defaultGenerator(device) : given.toGenerator();
  TORCH_CHECK(source.device().is_cuda(), "Expected a 'cuda' device type for generator");
  const uint64_t offset = source.get_offset();
  source.set_offset(offset + 4);
  return at::detail::createCPUGenerator(source.current_seed() * 2654435761 + offset + 1);
}

torch::jit::Stack call_on_host(const c10::OperatorHandle& op, torch::jit::Stack stack) {
  const at::AutoDispatchBelowADInplaceOrView below;
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  op.callBoxed(stack);
  return stack;
}

// Where the caller allows TF32 and torch's guard is not up, cuBLAS keeps 10 bits of each factor.
void round_factors_to_tf32(const c10::FunctionSchema& schema, torch::jit::Stack& inputs) {
  const auto allowed =
      at::globalContext().float32Precision(at::Float32Backend::CUDA, at::Float32Op::MATMUL);
  if (!(traits.at(schema.operator_name()) & kHeedsTf32) || allowed != at::Float32Precision::TF32 ||
      at::NoTF32Guard::should_disable_tf32()) {
    return;
  }
  const bool has_addend = schema.name().find("add") != std::string::npos;
  for (c10::IValue& value : std::span(inputs).subspan(has_addend, 2)) {
    const at::Tensor& t = value.toTensor();
    if (t.scalar_type() != at::kFloat || t.layout() != at::kStrided) continue;
    value = t.view(at::kInt).add(1 << 12).bitwise_and(-(1 << 13)).view(at::kFloat);
  }
}

// The work of a graph's node: the same call again, into the same memory.
std::function<void()> replay(const c10::OperatorHandle& op, const torch::jit::Stack& inputs,
                             const torch::jit::Stack& results, c10::Device device) {
  std::vector<at::Tensor> outputs;
  Mirror mirror(device);
  for (const c10::IValue& result : results) {
    for_tensors(result, [&](const at::Tensor& t) { outputs.push_back(mirror.to_host(t)); });
  }
  return [=] {
    const at::AutoDispatchBelowADInplaceOrView below;
    auto output = outputs.begin();
    for (const c10::IValue& result : call_on_host(op, inputs)) {
      for_tensors(result, [&](const at::Tensor& t) { (output++)->copy_(t); });
    }
  };
}

void route(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const c10::FunctionSchema& schema = op.schema();
  torch::jit::Stack arguments = torch::jit::pop(*stack, schema.arguments().size());
  // Forward mode makes tensors of zeros that have no memory, and torch's own `copy_` takes them.
  for (c10::IValue& value : arguments) {
    if (value.isTensor() && value.toTensor().defined() && value.toTensor()._is_zerotensor())
      value = at::zeros(value.toTensor().sizes(), value.toTensor().options());
  }
  const c10::Device device = device_of(arguments);
  const cudaStream_t stream = c10::cuda::getCurrentCUDAStream(device.index()).stream();
  check(schema, arguments, device);
  if (depth == 0) {
    log("aten", schema.name().substr(6), ",\"operands\":[" + operands_of(arguments) + "]");
    const std::string cause = cause_to_wait(schema, arguments);
    if (!cause.empty()) C10_CUDA_CHECK(wait_for(stream, cause));
  }
  ++depth;
  const std::unique_ptr<int, void (*)(int*)> leave(&depth, [](int* count) { --*count; });
  const at::AutoDispatchBelowADInplaceOrView below;

  Mirror mirror(device);
  torch::jit::Stack inputs;
  for (size_t i = 0; i < arguments.size(); ++i) {
    if (schema.arguments()[i].name() == "generator") {
      inputs.push_back(host_generator(arguments[i], device));
    } else if (schema.name() == "aten::_linalg_svd" && schema.arguments()[i].name() == "driver") {
      if (depth == 1) log("driver", arguments[i].isNone() ? "default" : arguments[i].toStringRef());
      inputs.emplace_back();
    } else if (arguments[i].isDevice()) {
      inputs.push_back(c10::Device(at::kCPU));
    } else {
      inputs.push_back(
          map_tensors(arguments[i], [&](const at::Tensor& t) { return mirror.to_host(t); }));
    }
  }
  round_factors_to_tf32(schema, inputs);
  torch::jit::Stack results = call_on_host(op, inputs);
  for (size_t i = 0; i < arguments.size(); ++i) {
    if (!is_written(schema.arguments()[i])) continue;
    for_tensors(arguments[i], [&](const at::Tensor& t) { mirror.write_back(t); });
  }
  for (c10::IValue& result : results) {
    const bool stays = schema.name() == "aten::copy_";
    result = stays ? arguments[0]
                   : map_tensors(result, [&](const at::Tensor& t) { return mirror.to_device(t); });
    stack->push_back(result);
  }
  if (depth == 1 && is_capturing(stream)) capture(stream, replay(op, inputs, results, device));
}

struct Silence : c10::WarningHandler {
  void process(const c10::Warning&) override {}
};

}  // namespace

// `name` is such as "add.Tensor", and `key` such as "CUDA".
extern "C" void standin_route(const char* name, const char* key, int trait) {
  static auto& libraries = *new std::map<std::string, torch::Library>;
  Silence silence;  // about replacing a kernel
  const c10::WarningUtils::WarningHandlerGuard guard(&silence);
  const std::string full = std::string("aten::") + name;
  const size_t dot = full.find('.');
  traits[{full.substr(0, dot), dot == full.npos ? "" : full.substr(dot + 1)}] = trait;
  libraries
      .try_emplace(key, torch::Library::IMPL, "aten", c10::parseDispatchKey(key), __FILE__,
                   __LINE__)
      .first->second.impl(name, torch::CppFunction::makeFromBoxedFunction<&route>());
}

}  // namespace standin
