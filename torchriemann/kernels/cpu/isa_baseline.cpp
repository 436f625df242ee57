// The kernels on 16-byte vectors: SSE2 or NEON.
#include "interface.h"

namespace tr::baseline {
constexpr int kVectorBytes = 16;
#include "kernels.h"
}
