"""Watch every load and store that Triton's interpreter makes.

The interpreter runs a program as one thread, so a race changes none of its answers. But on a GPU any thread
may hold any entry of a tile. So it is a race if an address is stored to and used again with no barrier
between, or if one program stores where another goes.
"""

import numpy as np
from torch import Tensor
from torch.utils._pytree import tree_leaves
from triton.runtime import interpreter


class Watch:
    def __init__(self, arguments):
        tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, Tensor)]
        assert all(tensor.is_contiguous() for tensor in tensors), "Kernels take no strides."
        self.firsts = np.array([tensor.data_ptr() for tensor in tensors], np.uint64)
        self.ends = self.firsts + np.array([tensor.nbytes for tensor in tensors], np.uint64)
        self.loaded_by_others, self.stored_by_others = set(), set()
        self.loaded_by_program, self.stored_by_program = set(), set()
        self.loaded, self.stored = set(), set()

    def barrier(self):
        self.loaded_by_program |= self.loaded
        self.stored_by_program |= self.stored
        self.loaded, self.stored = set(), set()

    def next_program(self):
        self.barrier()
        self.loaded_by_others |= self.loaded_by_program
        self.stored_by_others |= self.stored_by_program
        self.loaded_by_program, self.stored_by_program = set(), set()

    def use(self, pointers, mask, storing):
        addresses = pointers.data[np.broadcast_to(mask.data.astype(bool), pointers.data.shape)]
        if not addresses.size:
            return
        inside = (self.firsts <= addresses.min()) & (addresses.max() < self.ends)
        assert inside.any(), "An access is out of bounds."
        used = set(addresses.tolist())
        assert used.isdisjoint(self.stored), "An address is used after a store, with no barrier between."
        assert used.isdisjoint(self.stored_by_others), "Two programs share an address that one stores to."
        if storing:
            assert len(used) == addresses.size, "A store has one address twice."
            assert used.isdisjoint(self.loaded), "A store follows a load, with no barrier between."
            assert used.isdisjoint(self.loaded_by_others), "Two programs share an address that one stores to."
        (self.stored if storing else self.loaded).update(used)


def watch_launches(monkeypatch):
    builder, launch = interpreter.interpreter_builder, interpreter.GridExecutor.__call__
    load, store, set_program = builder.create_masked_load, builder.create_masked_store, builder.set_grid_idx

    def watched_launch(executor, *arguments, **options):
        watch = Watch(arguments)

        def watched_load(pointers, mask, *rest):
            watch.use(pointers, mask, storing=False)
            return load(pointers, mask, *rest)

        def watched_store(pointers, values, mask, *rest):
            watch.use(pointers, mask, storing=True)
            return store(pointers, values, mask, *rest)

        def next_program(*place):
            watch.next_program()
            set_program(*place)

        with monkeypatch.context() as patches:
            patches.setattr(builder, "create_masked_load", watched_load)
            patches.setattr(builder, "create_masked_store", watched_store)
            patches.setattr(builder, "create_barrier", watch.barrier)
            patches.setattr(builder, "set_grid_idx", next_program)
            launch(executor, *arguments, **options)

    monkeypatch.setattr(interpreter.GridExecutor, "__call__", watched_launch)
