// Two mock CUDA devices for the CPU build of torch. A "cuda" tensor lives in the host's memory, and each operation on
// it is done by the CPU's kernel, after the checks that CUDA makes. mock_cuda.py compiles and loads this file.
#include <ATen/EmptyTensor.h>
#include <ATen/core/CachingHostAllocator.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/util/strides.h>
#include <torch/library.h>

#include <mutex>
#include <set>

using namespace at;

namespace {

constexpr DeviceIndex kDevices = 2;
thread_local DeviceIndex selected = 0;

Device resolved(Device device) { return Device(kCUDA, device.has_index() ? device.index() : selected); }

// ---- What the tests read and set

struct State {
  std::mutex lock;
  std::string waits;    // the name of each operation that made the host wait, one in a line
  std::string failure;  // the message with which every operation fails, if any
  int64_t operations[kDevices] = {};
  size_t largest_tensor = SIZE_MAX;
  size_t peak = 0;  // the largest that was asked for
} state;

void note_wait(const std::string& name) {
  std::lock_guard guard(state.lock);
  state.waits += name + "\n";
}

void begin_operation(Device device) {
  std::lock_guard guard(state.lock);
  TORCH_CHECK(state.failure.empty(), state.failure);
  state.operations[device.index()]++;
}

// ---- Memory

DataPtr labelled(Storage owner, Device device) {
  auto release = [](void* kept) { delete static_cast<Storage*>(kept); };
  return DataPtr(owner.mutable_data(), new Storage(owner), release, device);
}

void require_room(size_t bytes) {
  state.peak = std::max(state.peak, bytes);
  TORCH_CHECK_WITH(OutOfMemoryError, bytes <= state.largest_tensor, "CUDA out of memory. Tried to allocate ", bytes);
}

struct DeviceMemory final : Allocator {
  DataPtr allocate(size_t bytes) override {
    require_room(bytes);
    return labelled(Storage(Storage::use_byte_size_t(), bytes, c10::GetDefaultCPUAllocator()), Device(kCUDA, selected));
  }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
} device_memory;

struct PinnedMemory final : HostAllocator {
  DataPtr allocate(size_t bytes) override { return c10::GetDefaultCPUAllocator()->allocate(bytes); }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
  bool record_event(void*, void*, c10::Stream) override { return true; }
  void empty_cache() override {}
  HostStats get_stats() override { return {}; }
  void reset_accumulated_stats() override {}
  void reset_peak_stats() override {}
} pinned_memory;

// The same memory, as a tensor of another device.
Tensor seen_on(Device device, const Tensor& tensor) {
  Allocator* allocator = device.is_cuda() ? &device_memory : c10::GetDefaultCPUAllocator();
  Storage storage(Storage::use_byte_size_t(), tensor.storage().nbytes(), labelled(tensor.storage(), device), allocator,
                  /*resizable=*/true);
  DispatchKeySet keys(device.is_cuda() ? DispatchKey::CUDA : DispatchKey::CPU);
  Tensor twin = at::detail::make_tensor<TensorImpl>(std::move(storage), keys, tensor.dtype());
  twin.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
  twin._set_conj(tensor.is_conj());
  twin._set_neg(tensor.is_neg());
  return twin;
}

Tensor on_host(const Tensor& tensor) { return tensor.is_cuda() ? seen_on(kCPU, tensor) : tensor; }

// Give `tensor` this layout, and more memory if that needs it.
void lay_out(const Tensor& tensor, IntArrayRef sizes, IntArrayRef strides) {
  StorageImpl* storage = tensor.storage().unsafeGetStorageImpl();
  size_t bytes = at::detail::computeStorageNbytes(sizes, strides, tensor.element_size(), tensor.storage_offset());
  if (bytes > storage->nbytes()) {
    c10::DeviceGuard guard(tensor.device());
    DataPtr larger = device_memory.allocate(bytes);
    device_memory.copy_data(larger.get(), storage->data(), storage->nbytes());
    storage->set_data_ptr_noswap(std::move(larger));
    storage->set_nbytes(bytes);
  }
  tensor.unsafeGetTensorImpl()->set_sizes_and_strides(sizes, strides);
}

// ---- The few operations that handle memory themselves

template <typename T>
using Maybe = std::optional<T>;

Tensor make_empty(IntArrayRef sizes, Maybe<ScalarType> dtype, Maybe<Layout>, Maybe<Device> device, Maybe<bool>,
                  Maybe<MemoryFormat> format) {
  c10::DeviceGuard guard(device.value_or(Device(kCUDA)));
  DispatchKeySet keys(DispatchKey::CUDA);
  return at::detail::empty_generic(sizes, &device_memory, keys, c10::dtype_or_default(dtype), format);
}

Tensor make_strided(IntArrayRef sizes, IntArrayRef strides, Maybe<ScalarType> dtype, Maybe<Layout>,
                    Maybe<Device> device, Maybe<bool>) {
  c10::DeviceGuard guard(device.value_or(Device(kCUDA)));
  DispatchKeySet keys(DispatchKey::CUDA);
  return at::detail::empty_strided_generic(sizes, strides, &device_memory, keys, c10::dtype_or_default(dtype));
}

Tensor& copy_into(Tensor& to, const Tensor& from, bool non_blocking) {
  if (to.is_cuda() != from.is_cuda() && !non_blocking && to.numel())
    note_wait(to.is_cuda() ? "copy to the device" : "copy to the host");
  on_host(to).copy_(on_host(from));
  return to;
}

const Tensor& resize(const Tensor& tensor, IntArrayRef sizes, Maybe<MemoryFormat>) {
  if (tensor.sizes() != sizes) lay_out(tensor, sizes, c10::contiguous_strides(sizes));
  return tensor;
}

Tensor& set_storage(Tensor& tensor, Storage storage, int64_t offset, IntArrayRef sizes, IntArrayRef strides) {
  TORCH_CHECK(storage.device() == tensor.device(), "Attempted to set the storage of a tensor on device ",
              tensor.device(), " to a storage on device ", storage.device());
  tensor.unsafeGetTensorImpl()->set_storage_keep_dtype(storage);
  tensor.unsafeGetTensorImpl()->set_storage_offset(offset);
  auto contiguous = c10::contiguous_strides(sizes);
  lay_out(tensor, sizes, strides.size() == sizes.size() ? strides : IntArrayRef(contiguous));
  return tensor;
}

// ---- Every other operation

const std::set<std::string> kIndexing = {"aten::index", "aten::index_put_", "aten::_index_put_impl_"};
// CUDA's kernels for these need a number or a size back from the device.
const std::set<std::string> kWaiting = {
    "aten::_local_scalar_dense", "aten::nonzero",      "aten::equal",       "aten::masked_select",
    "aten::bincount",            "aten::_unique2",     "aten::unique_dim",  "aten::unique_consecutive",
    "aten::_linalg_eigh",        "aten::_linalg_svd",  "aten::linalg_eig",  "aten::histc"};

// One call: its arguments are moved to the host, and its results back.
class Call {
 public:
  explicit Call(std::string name) : name_(std::move(name)), waits_(kWaiting.count(name_)) {}

  void to_host(IValue& value) {
    TORCH_CHECK(!value.isGenerator(), "Expected a 'cuda' device type for generator but found 'cpu'");
    if (value.isDevice() && value.toDevice().is_cuda()) {
      if (!device_) device_ = resolved(value.toDevice());
      value = Device(kCPU);
    }
    bool index = value.isOptionalTensorList() && kIndexing.count(name_);
    map_tensors(value, [&](const Tensor& tensor) { return argument(tensor, index); });
  }

  void begin() {
    if (!device_) device_ = Device(kCUDA, selected);
    begin_operation(*device_);
    if (waits_) note_wait(name_);
  }

  // An `out=` tensor may have been resized on the host.
  void follow_resizing() {
    for (auto& [own, twin] : twins_) {
      bool moved = own.storage().data() != twin.storage().data();
      if (moved || own.sizes() != twin.sizes() || own.strides() != twin.strides())
        lay_out(own, twin.sizes(), twin.strides());
      if (moved) on_host(own).copy_(twin);
    }
  }

  void to_device(IValue& value) {
    map_tensors(value, [&](const Tensor& tensor) {
      for (auto& [own, twin] : twins_)
        if (twin.is_same(tensor)) return own;
      require_room(tensor.storage().nbytes());
      return seen_on(*device_, tensor);
    });
  }

 private:
  template <typename Function>
  static void map_tensors(IValue& value, Function function) {
    auto mapped = [&](const Tensor& tensor) { return tensor.defined() ? function(tensor) : tensor; };
    if (value.isTensor()) {
      value = mapped(value.toTensor());
    } else if (value.isTensorList()) {
      c10::List<Tensor> list;
      for (const Tensor& tensor : value.toTensorVector()) list.push_back(mapped(tensor));
      value = list;
    } else if (value.isOptionalTensorList()) {
      c10::List<Maybe<Tensor>> list;
      for (auto& tensor : value.toOptionalTensorVector())
        list.push_back(tensor && tensor->defined() ? Maybe<Tensor>(mapped(*tensor)) : std::nullopt);
      value = list;
    }
  }

  Tensor argument(const Tensor& tensor, bool index) {
    if (index && (!tensor.is_cuda() || tensor.scalar_type() == kBool)) waits_ = true;  // a copy, or a count
    if (!tensor.is_cuda() && (index || tensor.dim() == 0)) return tensor;
    TORCH_CHECK(tensor.is_cuda() && (!device_ || *device_ == tensor.device()),
                "Expected all tensors to be on the same device, but ", name_, " got one on ", tensor.device());
    device_ = tensor.device();
    for (auto& [own, twin] : twins_)
      if (own.is_same(tensor)) return twin;
    return twins_.emplace_back(tensor, on_host(tensor)).second;
  }

  std::string name_;
  bool waits_;
  Maybe<Device> device_;
  std::vector<std::pair<Tensor, Tensor>> twins_;
};

void run_on_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& schema = op.schema();
  Call call(schema.name());
  for (size_t i = stack->size() - schema.arguments().size(); i < stack->size(); i++) call.to_host((*stack)[i]);
  call.begin();
  // Without the size of its output, repeat_interleave has to sum the repeats first.
  if (schema.name() == "aten::repeat_interleave" && stack->back().isNone()) note_wait(schema.name());
  op.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), stack);
  call.follow_resizing();
  for (size_t i = stack->size() - schema.returns().size(); i < stack->size(); i++) call.to_device((*stack)[i]);
}

// ---- Selecting a device. There is one stream, and it is never busy.

struct Selection final : c10::impl::DeviceGuardImplInterface {
  DeviceType type() const override { return kCUDA; }
  DeviceIndex deviceCount() const noexcept override { return kDevices; }
  Device getDevice() const override { return Device(kCUDA, selected); }
  void uncheckedSetDevice(Device device) const noexcept override { selected = resolved(device).index(); }
  void setDevice(Device device) const override {
    TORCH_CHECK(device.index() < kDevices, "CUDA error: invalid device ordinal");
    uncheckedSetDevice(device);
  }
  Device exchangeDevice(Device device) const override {
    Device before = getDevice();
    setDevice(device);
    return before;
  }
  Stream getStream(Device device) const override { return Stream(Stream::DEFAULT, resolved(device)); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const override { return stream; }
  bool queryStream(const Stream&) const override { return true; }
  bool queryEvent(void*) const override { return true; }
  void record(void**, const Stream&, const DeviceIndex, const c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  void synchronizeStream(const Stream&) const override { note_wait("synchronize"); }
  void synchronizeEvent(void*) const override { note_wait("synchronize"); }
  void synchronizeDevice(const DeviceIndex) const override { note_wait("synchronize"); }
} selection;

}  // namespace

namespace at {
// Torch looks for a class of this name once, when it is imported.
struct CUDAHooks final : CUDAHooksInterface {
  explicit CUDAHooks(CUDAHooksArgs) {}
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool hasCUDA() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  DeviceIndex deviceCount() const override { return kDevices; }
  DeviceIndex getCurrentDevice() const override { return selected; }
  DeviceIndex current_device() const override { return selected; }
  Allocator* getPinnedMemoryAllocator() const override { return &pinned_memory; }
};
REGISTER_CUDA_HOOKS(CUDAHooks);
}  // namespace at

extern "C" {

void mock_install() {
  c10::SetAllocator(kCUDA, &device_memory);
  setHostAllocator(kCUDA, &pinned_memory);
  static c10::impl::DeviceGuardImplRegistrar registrar(kCUDA, &selection);
  // It is never destroyed, since that would take its kernels away while torch shuts down.
  auto* library = new torch::Library(torch::Library::IMPL, "aten", DispatchKey::CUDA, __FILE__, __LINE__);
  library->impl("empty.memory_format", make_empty);
  library->impl("empty_strided", make_strided);
  library->impl("copy_", copy_into);
  library->impl("resize_", resize);
  library->impl("set_.source_Storage_storage_offset", set_storage);
  library->impl("set_.source_Storage", static_cast<Tensor& (*)(Tensor&, Storage)>(native::set_));
  library->impl("set_.source_Tensor", native::set_tensor_);
  // A view must share the storage of its base.
  library->impl("as_strided", native::as_strided_tensorimpl);
  library->impl("view", native::view);
  library->impl("_reshape_alias", native::_reshape_alias);
  library->impl("unfold", native::unfold);
  library->impl("view_as_real", native::view_as_real);
  library->impl("view_as_complex", native::view_as_complex);
  auto& dispatcher = c10::Dispatcher::singleton();
  for (const auto& name : dispatcher.getAllOpNames()) {
    auto op = dispatcher.findSchema(name);
    if (op && name.name.starts_with("aten::") && op->hasKernelForDispatchKey(DispatchKey::CPU) &&
        !op->hasKernelForDispatchKey(DispatchKey::CUDA))
      library->impl(c10::toString(name).c_str(), torch::CppFunction::makeFromBoxedFunction<&run_on_host>());
  }
}

int mock_selected() { return selected; }
void mock_select(int index) { selected = index; }
int64_t mock_operations(int index) { return state.operations[index]; }
void mock_fail_with(const char* message) { state.failure = message; }
void mock_limit_tensors(size_t bytes) { state.largest_tensor = bytes; }
size_t mock_peak() { return state.peak; }
void mock_reset_peak() { state.peak = 0; }
void mock_note_wait(const char* name) { note_wait(name); }

const char* mock_take_waits() {
  static std::string taken;
  std::lock_guard guard(state.lock);
  taken = std::exchange(state.waits, "");
  return taken.c_str();
}
}
