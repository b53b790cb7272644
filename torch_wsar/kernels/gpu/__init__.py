"""The dynamic programs in Triton. Private: ``torch_wsar.functional.gpu`` launches them.

One program runs one sequence, and none writes where another does, so there are no atomics. A kernel runs
forwards if its ``grads`` is None. Otherwise it takes each state's posterior back along the forward pass's
tape, dividing it among the terms of each sum.

Threads pass values through memory, so a barrier must stand between a store and any other use of its address.
Loops are ``while`` loops, as Triton's interpreter cannot run ``for`` to a bound that is not a constant.
A mask meets a scalar condition through ``where``: with ``&``, Triton 3.9's interpreter gives integers.
"""
