// Every kernel, included once for each instruction set inside that set's namespace.
#include "simd.h"
#include "rows.h"

#include "count_sketch.h"
#include "dense_product.h"
#include "sparse_product.h"

#include "fold.h"
#include "gram_matrix.h"
#include "gram_product.h"
#include "khatri_rao.h"
#include "moments.h"
#include "self_overlap.h"
#include "small_frames.h"
#include "small_geometry.h"
#include "sphere_step.h"
#include "squared_error.h"
#include "tall.h"

const Kernels kernels = {gram_product, matmul,     rmatmul,  fold,            count_sketch,    gram_matrix,
                         moments,      khatri_rao, contract, sampled_entries, sampled_scatter, tall_product,
                         sphere_step,  small_frames, frame_step, self_overlap, small_geometry, short_dot,
                         squared_error};
