"""The Lennard-Jones fluid beside LAMMPS, on one core. Run: python -m benchmarks.lammps [N ...]"""

import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np

import stickycv as sc
from stickycv import couplings
from stickycv._runtime.job import Job
from stickycv._runtime.kernel import kernel_for
from stickycv._runtime.loaded_block import LoadedBlock
from stickycv._runtime.planning import plan
from stickycv._runtime.store import first_block
from stickycv.recorders import Differences

ROUNDS, DT, PUSH, REPLICAS = 7, 0.004, 0.6, 16
MOBILITY = 0.120  # as in Chapter 13
PARTICLES = (256, 500)  # each fills a face-centred cubic lattice

# The same forces, thermostat and observable. LAMMPS's skin is its default for these units.
SCRIPT = """
units lj
lattice fcc 0.6
region cube block 0 {cells} 0 {cells} 0 {cells}
create_box 1 cube
create_atoms 1 box
mass 1 1.0
velocity all create 1.25 1 dist gaussian
pair_style lj/smooth/linear 2.5
pair_coeff 1 1 1.0 1.0
neighbor 0.3 bin
neigh_modify every 1 delay 0 check yes
group forwards id 1:{particles}:2
group backwards subtract all forwards
timestep {dt}
fix step all nve
fix bath all langevin 1.25 1.25 1.0 {seed}
fix push forwards addforce {push} 0 0
fix pull backwards addforce -{push} 0 0
run 500
compute ahead forwards reduce sum vx
compute behind backwards reduce sum vx
variable mobility equal (c_ahead-c_behind)/{particles}/{push}
fix mean all ave/time 50 1 50 v_mobility ave running
run {steps}
print "mobility $(f_mean)"
"""


def lammps(particles: int, steps: int, seed: int) -> tuple[float, float]:
    """The processor's seconds for a step, after the lattice has melted, and the mobility."""
    cells = round((particles / 4) ** (1 / 3))
    script = SCRIPT.format(
        cells=cells, particles=particles, dt=DT, push=PUSH, steps=steps, seed=seed + 1
    )
    command = ["lmp", "-log", "none", "-nocite"]
    printed = subprocess.run(command, input=script, text=True, capture_output=True, check=True)
    wall = float(re.findall(r"Loop time of (\S+)", printed.stdout)[-1])
    busy = float(re.findall(r"(\S+)% CPU use", printed.stdout)[-1]) / 100
    return wall * busy / steps, float(re.findall(r"^mobility (\S+)", printed.stdout, re.M)[-1])


def stickycv(particles: int) -> Iterator[float]:
    """The same for one replica of sixteen, again and again.

    `estimate` would begin each round by checking the model in plain Python, so its loop is called.
    """
    fluid, nemd = sc.models.lennard_jones_fluid(particles=particles), couplings.METHODS[0]
    process, extent, *_ = plan(fluid, nemd, eta=PUSH, dt=DT, time=1, replicas=REPLICAS, seed=0)
    job = Job(process, Differences(), extent, Differences().marks(process, extent))
    block = LoadedBlock(job, kernel_for(job), first_block(process, 0))
    while True:
        began, step = time.thread_time(), block.step
        while (seconds := time.thread_time() - began) < 0.5:
            block.coast(16)
        yield seconds / (REPLICAS * (block.step - step))


def main(*sizes: str) -> None:
    if not shutil.which("lmp"):
        print("LAMMPS (`lmp`) is not installed, so the fluid is not timed.")
        return
    print("\n| Particles | stickycv, µs | LAMMPS, µs | Speed-up |\n|---|---|---|---|")
    for particles in map(int, sizes or PARTICLES):
        ours, theirs, mobility = np.empty((3, ROUNDS))
        for i, seconds in zip(range(ROUNDS), stickycv(particles), strict=False):
            ours[i] = seconds
            theirs[i], mobility[i] = lammps(particles, 50 * (10**4 // particles), seed=i)
        # The runs are too short to test much, but a wrong sign, unit or potential would show.
        if not abs(mobility.mean() - MOBILITY) < MOBILITY / 4:
            raise SystemExit(f"LAMMPS finds the mobility {mobility.mean():.3f}, not {MOBILITY}")
        low, middle, high = np.percentile(theirs / ours, [0, 50, 100])
        costs = f"{1e6 * np.median(ours):,.0f} | {1e6 * np.median(theirs):,.0f}"
        print(f"| {particles:,} | {costs} | {middle:.1f}× ({low:.1f}–{high:.1f}) |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
