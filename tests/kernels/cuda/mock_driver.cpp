// A stand-in for libcuda.so.1, so that the real Python bindings carry every call. A module's image is the
// path of a shared library that holds kernels built on execution_model.h.
#include <dlfcn.h>

#include <cstring>
#include <string>

namespace {

constexpr int kInvalidValue = 1, kNotInitialized = 3, kInvalidImage = 200, kInvalidContext = 201,
              kInvalidHandle = 400, kNotFound = 500;
constexpr long kStream = 77;  // what simulate.py reports as torch's current stream
bool initialised;
int context, depth;

int init(unsigned flags) { return initialised = true, flags ? kInvalidValue : 0; }
int version(int* out) { return *out = 13000, 0; }
int device_get(int* out, int ordinal) { return *out = ordinal, initialised ? 0 : kNotInitialized; }
int retain(void** out, int) { return *out = &context, 0; }
int push(void* given) { return given == &context ? (++depth, 0) : kInvalidContext; }
int pop(void** out) { return *out = &context, depth-- == 1 ? 0 : kInvalidContext; }

int load(void** module, const char* image) {
  if (!depth) return kInvalidContext;
  return (*module = dlopen(image, RTLD_NOW)) ? 0 : kInvalidImage;
}

int get_function(void** function, void* module, const char* name) {
  return (*function = dlsym(module, ("launch_" + std::string(name)).c_str())) ? 0 : kNotFound;
}

int launch(int (*function)(unsigned, unsigned, void**), unsigned gx, unsigned gy, unsigned gz, unsigned bx,
           unsigned by, unsigned bz, unsigned shared, long stream, void** arguments, void** extra) {
  if (!depth) return kInvalidContext;
  if (stream != kStream) return kInvalidHandle;
  if (gy * gz * by * bz != 1 || shared || extra) return kInvalidValue;
  return function(gx, bx, arguments);
}

}  // namespace

extern "C" int cuGetProcAddress_v2(const char* name, void** out, int, unsigned long, int* status) {
  const struct { const char* name; void* function; } table[] = {
      {"cuInit", (void*)init},           {"cuDriverGetVersion", (void*)version},
      {"cuDeviceGet", (void*)device_get}, {"cuDevicePrimaryCtxRetain", (void*)retain},
      {"cuCtxPushCurrent", (void*)push}, {"cuCtxPopCurrent", (void*)pop},
      {"cuModuleLoadData", (void*)load}, {"cuModuleGetFunction", (void*)get_function},
      {"cuLaunchKernel", (void*)launch},
  };
  *out = nullptr;
  for (const auto& entry : table)
    if (!std::strcmp(entry.name, name)) *out = entry.function;
  if (status) *status = *out ? 0 : 1;
  return 0;
}
