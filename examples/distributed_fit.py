"""Fit one long record in a .npy file with several processes, each reading its own stretch from disk.

torchrun --standalone --nproc-per-node=2 examples/distributed_fit.py record.npy model.safetensors
"""

import argparse

import numpy as np
import torch.distributed as dist

import wedmd_torch as wk


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", help="a .npy file shaped (T, d)")
    parser.add_argument("model", help="where the model is saved")
    parser.add_argument("--dt", type=float, default=0.01)
    parser.add_argument("--support", type=float, default=1.0)
    parser.add_argument("--order", type=int, default=2)
    parser.add_argument("--estimator", default="least_squares")
    arguments = parser.parse_args()

    dist.init_process_group("gloo")
    rank, processes = dist.get_rank(), dist.get_world_size()
    y = np.load(arguments.record, mmap_mode="r")
    first, end = len(y) * rank // processes, len(y) * (rank + 1) // processes

    dictionary = wk.MonomialDictionary(y.shape[1], arguments.order, total_degree=True)
    stream = wk.StreamingFit(
        dictionary, arguments.support, arguments.dt, estimator=arguments.estimator, first_sample=first
    )
    model = stream.partial_fit(y[first:end]).model(distributed=True)

    if rank == 0:  # Every process has the same model.
        model.save(arguments.model)
        print(model.describe())
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
