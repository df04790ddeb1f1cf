"""A program that runs `infer` on a mesh of CPU devices, and saves the log p-values.

python on_devices.py OUTPUT [PORT PROCESS]
"""

import sys

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from support import COV, draw, random_model

import standda_jax as sd

MODEL = random_model(0)
DATA_SETS = [draw(seed) for seed in range(4)]
LARGE = draw(0, 500, 500)


def main(output, port=None, process=None):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4 if port is None else 2)
    jax.config.update("jax_enable_x64", True)
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(process),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
    mesh = jax.make_mesh((4,), ("devices",))

    def log_p(source, target, mesh=None):
        return sd.infer(MODEL, source, target, COV, contamination=0.3, mesh=mesh).log_p_value

    def share_of_data_sets(sources, targets):
        return jax.lax.all_gather(jax.vmap(log_p)(sources, targets), "devices", tiled=True)

    by_data_set = jax.shard_map(
        share_of_data_sets,
        mesh=mesh,
        in_specs=PartitionSpec("devices"),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    stacked = jax.device_put(
        list(map(np.stack, zip(*DATA_SETS, strict=True))),
        jax.NamedSharding(mesh, PartitionSpec("devices")),
    )
    square = Mesh(mesh.devices.reshape(2, 2), ("hosts", "devices"))
    np.savez(
        output,
        screened=log_p(*LARGE, mesh),
        traced=jax.jit(log_p, static_argnums=2)(*DATA_SETS[0], square),
        data_sets=jax.jit(by_data_set)(*stacked),
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
