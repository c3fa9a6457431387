"""The crystals' own Lu-176: a beta that deposits on the spot, and three gammas that are followed through the ring."""

import math
from typing import Any

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.jit import lean_kernel
from mplor_cli.base.rng import stream
from mplor_cli.base.tables import Table, concat
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.setup.materials import DENSITY_G_PER_ML, LUTETIUM_BY_WEIGHT
from mplor_cli.setup.scanners import Scanner
from mplor_cli.simulation.physics.beta import allowed_quantiles_kev, from_quantiles
from mplor_cli.simulation.physics.decay import OUTPUT, Workspace, collect, empty_workspace, point_anywhere, put
from mplor_cli.simulation.physics.photons import MATTER, STEP, U0, U1, U2, U3, X, Y, Z, draw
from mplor_cli.simulation.physics.transport import deposit, through_ring
from mplor_cli.simulation.physics.world import Ring

#: The specific activity of natural lutetium, which is 2.6% Lu-176 with a half-life of 3.8e10 years.
_BQ_PER_G = 51.6
#: The endpoint of the beta to hafnium's 597 keV level. The 0.4% of the decays that go higher are left out.
_BETA_ENDPOINT_KEV = 593.0
_HAFNIUM_ATOMIC_NUMBER = 72
#: That beta's spectrum, as a table of one row for `from_quantiles`.
_BETA_KEV = allowed_quantiles_kev(_BETA_ENDPOINT_KEV, -_HAFNIUM_ATOMIC_NUMBER)[None].astype(np.float32)
#: The cascade from that level.
_GAMMAS_KEV = (306.8, 201.8, 88.3)
#: The share of each transition that gives a photon. The rest gives a conversion electron, which deposits on the spot.
_EMITTED = (0.936, 0.78, 0.145)


def lutetium_activity_bq(scanner: Scanner) -> float:
    """The Lu-176 activity of all the scanner's crystals, which is zero if they hold no lutetium."""
    volume_ml = scanner.crystals_around * scanner.crystal_rings * math.prod(scanner.crystal_mm) / MM3_PER_ML
    return _BQ_PER_G * LUTETIUM_BY_WEIGHT.get(scanner.material, 0.0) * DENSITY_G_PER_ML[scanner.material] * volume_ml


def need_lutetium_bq(scanner: Scanner) -> float:
    """The Lu-176 activity of all the scanner's crystals. It refuses crystals that hold no lutetium."""
    if scanner.material not in LUTETIUM_BY_WEIGHT:
        raise ConfigError(
            f"detector.lutetium needs crystals of lyso or lso, and these are {scanner.material}; unset it"
        )
    return lutetium_activity_bq(scanner)


@lean_kernel
def _place(state: Any, count: int, ring: Ring, space: Workspace) -> Any:
    """Spread decays evenly over the modules. They go into queue 1, with each one's module in MATTER."""
    queue = space.queues[1]
    sectors = len(ring.cos)
    state = draw(state, queue, count)
    for i in range(count):
        module = int(np.float64(queue[U0 + i]) * sectors * ring.module_rings)
        cos = ring.cos[module % sectors]
        sin = ring.sin[module % sectors]
        out_mm = ring.inner_mm + queue[U1 + i] * ring.depth_mm
        aside_mm = (2 * queue[U2 + i] - 1) * ring.half_width_mm
        z_mm = module // sectors * ring.ring_pitch_mm + queue[U3 + i] * ring.module_length_mm - ring.half_length_mm
        origin = (out_mm * cos - aside_mm * sin, out_mm * sin + aside_mm * cos, z_mm)
        put(queue, i, origin, i, 0.0)
        queue[MATTER + i] = module
        space.origins[i, 0] = 0
        space.origins[i, 1], space.origins[i, 2], space.origins[i, 3] = origin
    return state


@lean_kernel
def _run_batch(key: np.uint64, first: int, count: int, ring: Ring, space: Workspace, output: np.ndarray) -> int:
    """Simulate `count` decays from number `first` on. Write their singles into `output`, and return how many.

    A decay's electrons deposit as one hit, whose energy is summed in STEP.
    """
    gammas = space.queues[0]
    betas = space.queues[1]
    photons = 0
    state = draw(_place(stream(key, first), count, ring, space), betas, count)
    for i in range(count):
        betas[STEP + i] = from_quantiles(_BETA_KEV, 0, betas[U3 + i])
        space.chosen[i] = i
        for line, chance in enumerate((betas[U0 + i], betas[U1 + i], betas[U2 + i])):
            if chance < _EMITTED[line]:
                photons = put(gammas, photons, (betas[X + i], betas[Y + i], betas[Z + i]), i, _GAMMAS_KEV[line])
            else:
                betas[STEP + i] += _GAMMAS_KEV[line]
    deposit(betas, count, space.chosen, space.deposits)
    through_ring(point_anywhere(state, gammas, photons), gammas, photons, ring, space.deposits, space.chosen)
    return collect(first, count, 0, ring, space, output, 0)


def lutetium_hits(ring: Ring, decays: int, key: np.uint64) -> Table:
    """Simulate so many decays, numbered from zero. Returns their singles, with the columns OUTPUT."""
    space = empty_workspace(len(_GAMMAS_KEV), sources=0)
    batch = len(space.origins)
    output = np.empty((len(OUTPUT), len(space.deposits.before)))
    tables = []
    for first in range(0, max(decays, 1), batch):
        rows = _run_batch(key, first, min(batch, decays - first), ring, space, output)
        tables.append(dict(zip(OUTPUT, output[:, :rows].copy(), strict=True)))
    return concat(tables)
