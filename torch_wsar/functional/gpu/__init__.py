"""Each program on Triton's kernels: tensors in, tensors out, and nothing read back from the device.

Importing this imports Triton, so it waits for the first call that asks for it.
"""

from torch_wsar.functional.gpu import chains, counts, segments

#: By the name of the program. Each takes its inputs, with every score batched, and a ``Request``.
RUNNERS = {
    "chain": chains.run_dense,
    "sparse_chain": chains.run_sparse,
    "sparse_chain_ends": chains.run_sparse,
    "transcript": chains.run_transcript,
    "count_total": counts.run_count,
    "count": counts.run_count,
    "bag": counts.run_bag,
    "segments": segments.run_segments,
}
