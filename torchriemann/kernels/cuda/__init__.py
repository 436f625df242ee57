"""CUDA kernels, compiled by NVRTC on first use. Nothing here is imported from CUDA until then."""
