// A job queue on OpenMP where the compiler has it, and on plain threads elsewhere.
#include "interface.h"

#ifdef _OPENMP
#include <omp.h>
#else
#include <atomic>
#include <system_error>
#include <thread>
#endif

namespace tr {

void run_jobs(Index jobs, int threads, void (*task)(void*, Index, int), void* context) {
  if (threads <= 1 || jobs <= 1) {
    for (Index job = 0; job < jobs; ++job) task(context, job, 0);
    return;
  }
#ifdef _OPENMP
#pragma omp parallel for schedule(dynamic) num_threads(threads)
  for (Index job = 0; job < jobs; ++job) task(context, job, omp_get_thread_num());
#else
  std::atomic<Index> next{0};
  auto work = [&](int thread) {
    for (Index job; (job = next++) < jobs;) task(context, job, thread);
  };
  std::vector<std::thread> pool;
  pool.reserve(threads);
  try {
    for (int thread = 1; thread < std::min<Index>(threads, jobs); ++thread) pool.emplace_back(work, thread);
  } catch (const std::system_error&) {
    // The threads that did start take over the remaining jobs.
  }
  work(0);
  for (auto& thread : pool) thread.join();
#endif
}

}  // namespace tr
