"""Draw decays in batches, emit their photons, and collect the singles. `run_decays`, at the end, is the way in.

The images' own simulations need no order in time, and often only coincidences. The `Shortcuts` that they take change no
expected count of those.

A batch uses six queues, laid out as in `photons.py`:

    0  the photons that are being followed through the object
    1  the positrons that have stopped, which then become their annihilation photons
    2  the photons that are on their way to the ring
    3  the photons that have faded to below the threshold, and wait
    4  the batch's gammas as they start out
    5  the batch's positrons, which are followed through the object in place

Where a zero is written as `0 * count`, that gives it the type of a count. numba would compile the function that it is
passed to once more for a literal zero.
"""

from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.jit import lean_kernel, pasted_kernel
from mplor_cli.base.rng import in_disc, mix, stream, uniform
from mplor_cli.base.units import ANNIHILATION_KEV, NON_COLLINEARITY_SIGMA_RAD
from mplor_cli.simulation.physics.photons import (
    DECAY,
    DX,
    DY,
    DZ,
    ENERGY,
    FATE,
    ROOM,
    TIME,
    U0,
    U1,
    U2,
    X,
    Y,
    Z,
    copy_queue,
    draw,
    empty_queues,
    pick,
    sift,
)
from mplor_cli.simulation.physics.positrons import DELAY, IN_BORE, onto_ring, through_matter
from mplor_cli.simulation.physics.rays import Point, crystal_centre
from mplor_cli.simulation.physics.sampling import HALF, ONE, TWO, exponential, f32, isotropic, turned
from mplor_cli.simulation.physics.transport import FADES, GOES_ON, LEAVES, LOST, Deposits, step_in_water, through_ring
from mplor_cli.simulation.physics.world import Medium, Ring, Sources

#: The rows of the kernel's output.
OUTPUT = ("decay", "source_id", "source_x", "source_y", "source_z", "time_ps", "energy_kev", "x", "y", "z")
#: The rows of one batch's `Deposits`.
_MOST_DEPOSITS = 4 * ROOM
#: With shortcuts, each place of a decay and its positron's path serve so many decays, whose photons go their own ways.
#: Few decays are detected, so few events share a place, and the counts are no noisier.
_REPEATS = 8
#: `run_decays` needs an output with this many free columns to go on.
LEAST_ROOM = _REPEATS * _MOST_DEPOSITS
#: The queue that holds a batch's gammas as they start out.
_GAMMAS = 4
#: The queue that holds its positrons.
_POSITRONS = 5
_QUEUES = 6
_ALMOST_ONE = 1 - 1e-12


class Shortcuts(NamedTuple):
    """What a simulation may skip if it needs no order in time, and only decays that give enough singles."""

    #: A decay is given up as soon as it has too little energy left for this many singles. Zero takes no shortcut.
    least_singles: int = 0
    #: The decays go through each source's voxels in order, for the cache. They begin at this share of its activity.
    first_share: float = 0.0
    #: Each decay moves on by this share.
    share_step: float = 0.0


class Workspace(NamedTuple):
    """The arrays that a batch works in. They are made once, since the compiled loops make none."""

    queues: np.ndarray
    chosen: np.ndarray  # (ROOM,): working space for lists of photons or decays
    origins: np.ndarray  # (batch, 4): each decay's source id, and its place in mm
    members: np.ndarray  # (sources, batch): each source's decays
    counts: np.ndarray  # (sources,): how many those are
    deposits: Deposits
    waiting_kev: np.ndarray  # (batch,): the energy of each decay's photons that are still to be followed


def workspace_for(sources: Sources) -> Workspace:
    """Make a workspace with room for the photons of these sources' decays."""
    most_gammas = sources.mode_gammas_kev.shape[1] - 1  # each row ends in a zero
    return empty_workspace(most_photons=most_gammas + 2, sources=len(sources.up_to))


def empty_workspace(most_photons: int, sources: int) -> Workspace:
    """Make a workspace for decays of at most so many photons. A batch is as many decays as surely fit in a queue."""
    batch = ROOM // most_photons
    deposits = Deposits(
        latest=np.zeros(batch, np.uint32),
        before=np.zeros(_MOST_DEPOSITS, np.uint32),
        module=np.zeros(_MOST_DEPOSITS, np.int32),
        sums=np.zeros((_MOST_DEPOSITS, 5)),
    )
    return Workspace(
        queues=empty_queues(_QUEUES),
        chosen=np.zeros(ROOM, np.uint32),
        origins=np.zeros((batch, 4)),
        members=np.zeros((sources, batch), np.uint32),
        counts=np.zeros(sources, np.int64),
        deposits=deposits,
        waiting_kev=np.zeros(batch, np.float32),
    )


@pasted_kernel
def _below(chance: float, up_to: np.ndarray, first: int, stop: int) -> int:
    """The first row from `first` to `stop` whose cumulative share reaches `chance`. It counts rows, with no branch."""
    row = first
    for other in range(first, stop - 1):
        row += up_to[other] < chance
    return row


@pasted_kernel
def _point_in(state: Any, shapes: np.ndarray, row: int) -> tuple[Any, Point]:
    """Draw a uniform point in the sphere or cylinder that is one row of `shapes`. A sphere's `half` length is zero."""
    radius = shapes[row, 3]
    half = shapes[row, 4]
    while True:
        state, x, y, squared = in_disc(state)
        state, z = uniform(state)
        z = 2 * z - 1
        if half or squared + z * z <= 1:
            return state, (
                shapes[row, 0] + radius * x,
                shapes[row, 1] + radius * y,
                shapes[row, 2] + (half or radius) * z,
            )


@lean_kernel
def _by_source(key: np.uint64, first: int, happens: np.ndarray, sources: Sources, space: Workspace) -> None:
    """Draw each decay's source, and list each source's decays that happen.

    Taken source by source, the decays go down the same branches.
    """
    for source in range(len(space.counts)):
        space.counts[source] = 0
    for decay in range(len(happens)):
        source = _below(uniform(stream(key, first + decay))[1], sources.up_to, 0, len(sources.up_to))
        space.members[source, space.counts[source]] = decay
        space.counts[source] += happens[decay]


@lean_kernel
def _in_voxels(state: Any, sources: Sources, source: int, space: Workspace, shortcuts: Shortcuts) -> Any:
    """Draw the places of an image source's decays, into `origins`.

    The first loop draws a chance, which waits in the place's x, and finds where to start the search for its voxel. The
    second does that search, and the third draws a point in the voxel. They are apart so that the reads of large tables
    overlap.
    """
    decays = space.members[source, : space.counts[source]]
    voxels = space.chosen
    up_to = sources.voxel_up_to
    first = sources.first_voxel[source]
    edges = sources.voxel_edges_mm[source]
    origins = space.origins
    for j in range(len(decays)):
        state, chance = uniform(state)
        if shortcuts.least_singles:
            chance = min(shortcuts.first_share + (decays[j] + chance) * shortcuts.share_step, _ALMOST_ONE)
        origins[decays[j], 1] = chance
        step = np.uint64(chance * (sources.first_voxel[source + 1] - first))
        voxels[j] = sources.voxel_guide[np.uint64(first) + step]
    for j in range(len(decays)):
        chance = origins[decays[j], 1]
        voxel = np.uint64(voxels[j])
        for _ in range(3):  # the search's first steps, with no branch
            voxel += np.uint64(up_to[voxel] < chance)
        while up_to[voxel] < chance:
            voxel += np.uint64(1)
        voxels[j] = voxel
    queue = space.queues[3]  # only for its draws
    state = draw(state, queue, len(decays))
    for j in range(len(decays)):
        a = queue[U0 + j] - 0.5
        b = queue[U1 + j] - 0.5
        c = queue[U2 + j] - 0.5
        for axis in range(3):
            within_mm = a * edges[axis, 0] + b * edges[axis, 1] + c * edges[axis, 2]
            origins[decays[j], 1 + axis] = sources.voxel_centre_mm[voxels[j], axis] + within_mm
    return state


@pasted_kernel
def put(queue: np.ndarray, i: int, origin: Point, decay: int, energy_kev: float) -> int:
    """Start a decay's particle as number i of a queue, with no direction yet. Returns the queue's new count."""
    fields = queue[np.uint64(i) :]
    fields[X], fields[Y], fields[Z] = origin
    fields[ENERGY] = energy_kev
    fields[TIME] = 0.0
    fields[DECAY] = decay
    return i + 1


@lean_kernel
def _decays(state: Any, sources: Sources, space: Workspace, shortcuts: Shortcuts) -> tuple[Any, int, int]:
    """Draw each decay's place and mode, and put its gammas and its positron into their queues. Returns their counts.

    A positron has the number of its decay mode in place of an energy.
    """
    gammas = positrons = 0
    origins = space.origins
    gamma_queue = space.queues[_GAMMAS]
    positron_queue = space.queues[_POSITRONS]
    for source in range(len(space.counts)):
        has_voxels = sources.first_voxel[source + 1] > sources.first_voxel[source]
        state = _in_voxels(state, sources, source, space, shortcuts) if has_voxels else state
        delays = sources.first_delay[source], sources.first_delay[source + 1]
        state, mode_chance = uniform(state) if shortcuts.least_singles else (state, 0.0)
        for decay in space.members[source, : space.counts[source]]:
            if not has_voxels:
                state, (origins[decay, 1], origins[decay, 2], origins[decay, 3]) = _point_in(
                    state, sources.shapes, source
                )
            origins[decay, 0], origin = (
                sources.source_id[source],
                (origins[decay, 1], origins[decay, 2], origins[decay, 3]),
            )
            state, chance = uniform(state)
            mode = np.uint64(sources.first_mode[source])
            line = 0
            if shortcuts.least_singles:  # the modes in order too, from a random start, so that no branch surprises
                mode_chance += 1 / space.counts[source]
                chance = mode_chance = mode_chance - (mode_chance >= 1)  # it wraps around at one
            while sources.mode_up_to[mode] < chance:
                mode += np.uint64(1)
            while sources.mode_gammas_kev[mode, line] > 0:
                gammas = put(gamma_queue, gammas, origin, decay, sources.mode_gammas_kev[mode, line])
                line += 1
            if sources.mode_ranges_mm[mode, 0] >= 0:  # the mode has a positron
                state, chance = uniform(state)
                positron_queue[DELAY + positrons] = sources.delay_mean_ps[_below(chance, sources.delay_up_to, *delays)]
                positrons = put(positron_queue, positrons, origin, decay, np.float64(mode))
    return state, gammas, positrons


@lean_kernel
def point_anywhere(state: Any, queue: np.ndarray, count: int) -> Any:
    """Give each of a queue's particles an isotropic direction. It uses up the draws U0 and U1, and leaves U2 and U3."""
    state = draw(state, queue, count)
    for i in range(count):
        queue[DX + i], queue[DY + i], queue[DZ + i] = isotropic(queue[U0 + i], queue[U1 + i])
    return state


@lean_kernel
def _add_photons(count: int, gammas: int, in_bore: int, space: Workspace) -> tuple[int, int]:
    """Copy the photons of queue 1 to queue 0 if they start in the matter, and else to queue 2.

    Those two hold `gammas` and `in_bore` photons so far. Returns their new counts.
    """
    pairs = space.queues[1]
    chosen = space.chosen
    gammas = sift(pairs, count, GOES_ON, space.queues[0], gammas, chosen)
    return gammas, sift(pairs, count, IN_BORE, space.queues[2], in_bore, chosen)


@lean_kernel
def _annihilate(state: Any, count: int, gammas: int, space: Workspace) -> tuple[Any, int, int, int]:
    """Add two photons for each positron in queue 1 that has stopped, after its annihilation delay.

    Queue 0 holds `gammas` photons so far. Returns its count with the first photon of each pair, its count with the
    second too, and the count of queue 2.
    """
    pairs = space.queues[1]
    state = point_anywhere(state, pairs, count)
    for i in range(count):
        pairs[TIME + i] += pairs[DELAY + i] * exponential(pairs[U2 + i])
        pairs[ENERGY + i] = ANNIHILATION_KEV
    firsts, in_bore = _add_photons(count, gammas, 0, space)
    state = draw(state, pairs, count)
    for i in range(count):
        # The second photon misses the opposite direction by a Rayleigh angle, which is small enough to be its own sine.
        angle = f32(NON_COLLINEARITY_SIGMA_RAD) * np.sqrt(TWO * exponential(pairs[U0 + i]))
        first = (pairs[DX + i], pairs[DY + i], pairs[DZ + i])
        pairs[DX + i], pairs[DY + i], pairs[DZ + i] = turned(first, HALF * angle * angle - ONE, angle, pairs[U1 + i])
    seconds, in_bore = _add_photons(count, firsts, in_bore, space)
    return state, firsts, seconds, in_bore


@lean_kernel
def _add_waiting(queue: np.ndarray, count: int, sign: f32, space: Workspace) -> None:
    """Add the photons' energies to their decays' `waiting_kev`, or with a negative `sign` take them off."""
    for i in range(count):
        space.waiting_kev[np.uint32(queue[DECAY + i])] += sign * queue[ENERGY + i]


@lean_kernel
def _promising(queue: np.ndarray, count: int, least_singles: int, ring: Ring, space: Workspace) -> int:
    """Move the photons whose decays can still give enough singles to the head of queue 0, and return their count.

    A decay's useful energy is that of its waiting photons, plus each of its deposits up to the threshold.
    """
    latest, before, _, sums = space.deposits
    for i in range(count):
        decay = np.uint32(queue[DECAY + i])
        useful_kev = space.waiting_kev[decay] + 1.0  # one keV more, for the rounding
        row = latest[decay]
        for _ in range(2):  # the first two deposits need no branch, since row 0 holds no energy
            useful_kev = useful_kev + min(sums[row, 3], ring.low_kev)
            row = np.uint32(before[row] * (row > 0))
        while row:
            useful_kev = useful_kev + min(sums[row, 3], ring.low_kev)
            row = before[row]
        queue[FATE + i] = GOES_ON if useful_kev >= least_singles * ring.low_kev else LOST
    _add_waiting(queue, count, -ONE, space)
    return sift(queue, count, GOES_ON, space.queues[0], 0, space.chosen)


@lean_kernel
def _to_the_end(
    state: Any, count: int, faded: int, floor_kev: float, medium: Medium, ring: Ring, space: Workspace
) -> tuple[Any, int]:
    """Follow the first `count` photons of queue 0 through the object and the ring.

    Those that fall below `floor_kev` join the `faded` ones in queue 3. Returns that queue's new count.
    """
    queue = space.queues[0]
    leaving = space.queues[2]
    faint = space.queues[3]
    chosen = space.chosen
    leavers = 0
    while count:
        state = step_in_water(state, queue, count, medium, ring, floor_kev)
        leavers = sift(queue, count, LEAVES, leaving, leavers, chosen)
        faded = sift(queue, count, FADES, faint, faded, chosen) if floor_kev > medium.cut_kev else 0
        count = sift(queue, count, GOES_ON, queue, 0, chosen)
    return through_ring(state, leaving, leavers, ring, space.deposits, chosen), faded


@lean_kernel
def _follow(
    state: Any, ends: tuple[int, int, int], least_singles: int, medium: Medium, ring: Ring, space: Workspace
) -> Any:
    """Follow the photons of queue 0 to their deposits.

    The queue holds the gammas, then each pair's first photon, and then its second, and `ends` says where each group
    ends. If only coincidences count, the groups take turns, and decays that can no longer count are given up.

    A photon that falls below the threshold waits until the others have ended. It is then followed on only if its decay
    has left a deposit that it could add to.
    """
    queue = space.queues[0]
    faint = space.queues[3]
    start = 0 * ends[0]
    faded = 0 * ends[0]
    if least_singles > 1:
        space.waiting_kev[:] = 0
        _add_waiting(queue, ends[2], ONE, space)
        for end in ends:
            count = _promising(queue[start:], end - start, least_singles, ring, space)
            earlier = faded
            state, faded = _to_the_end(state, count, faded, float(ring.low_kev), medium, ring, space)
            start = end
            _add_waiting(faint[earlier:], faded - earlier, ONE, space)
    else:
        state, faded = _to_the_end(state, ends[2], faded, float(ring.low_kev), medium, ring, space)
    for i in range(faded):
        faint[FATE + i] = GOES_ON if space.deposits.latest[np.uint32(faint[DECAY + i])] else LOST
    count = sift(faint, faded, GOES_ON, queue, 0, space.chosen)
    return _to_the_end(state, count, 0 * faded, 0.0, medium, ring, space)[0]


@lean_kernel
def _emit(
    state: Any, gammas: int, positrons: int, least_singles: int, medium: Medium, ring: Ring, space: Workspace
) -> Any:
    """Follow a batch's gammas and stopped positrons to their deposits. Queues 4 and 5 stay as they are, for a repeat.

    If a pair alone has too little energy for `least_singles`, the gammas go first. A positron then annihilates only if
    its decay can still count.
    """
    queues = space.queues
    stopped = space.queues[_POSITRONS]
    chosen = space.chosen
    copy_queue(queues[_GAMMAS], gammas, queues[0])
    copy_queue(stopped, positrons, queues[1])
    if least_singles * ring.low_kev > 2 * ANNIHILATION_KEV + 1:
        state = _to_the_end(state, gammas, 0 * gammas, 0.0, medium, ring, space)[0]
        gammas = 0
        selected = 0
        for i in range(positrons):
            chosen[np.uint64(selected)] = i
            selected += (space.deposits.latest[np.uint32(stopped[DECAY + i])] > 0) | (stopped[FATE + i] == LEAVES)
        positrons = pick(queues[1], chosen[:selected])
    state = onto_ring(state, queues[1], positrons, ring, space.deposits, chosen)
    state, firsts, seconds, in_bore = _annihilate(state, positrons, gammas, space)
    state = through_ring(state, queues[2], in_bore, ring, space.deposits, chosen)
    return _follow(state, (gammas, firsts, seconds), least_singles, medium, ring, space)


@lean_kernel
def collect(
    first: int, decays: int, least_singles: int, ring: Ring, space: Workspace, output: np.ndarray, rows: int
) -> int:
    """Write a batch's deposits that lie in the energy window as singles, and clear all deposits.

    The batch's decays are numbered from `first`, and one with fewer than `least_singles` gives none. `output` has the
    rows OUTPUT, and holds `rows` singles so far. Returns how many it holds then.
    """
    latest, before, module, sums = space.deposits
    before[0] = candidates = 0
    for decay in range(decays):  # list those with enough modules, with no branch
        row = latest[decay]
        for _ in range(least_singles - 1):
            row = before[row]
        space.chosen[np.uint64(candidates)] = decay
        candidates += row > 0
    for decay in space.chosen[:candidates]:
        row = latest[decay]
        rows_before = rows
        while row:
            output[0, rows] = first + decay
            output[5, rows] = sums[row, 4]
            output[6, rows] = sums[row, 3]
            output[1, rows] = space.origins[decay, 0]
            for axis in range(3):
                output[2 + axis, rows] = space.origins[decay, 1 + axis]
                output[7 + axis, rows] = sums[row, axis] / sums[row, 3]
            if ring.crystals[0]:
                centroid = output[7, rows], output[8, rows], output[9, rows]
                output[7, rows], output[8, rows], output[9, rows] = crystal_centre(ring, module[row], centroid)
            # A single outside the window is overwritten by the next.
            rows += (ring.low_kev <= sums[row, 3]) & (sums[row, 3] <= ring.high_kev)
            row = before[row]
        rows = rows if rows - rows_before >= least_singles else rows_before
    latest[:] = 0
    return rows


@lean_kernel
def run_decays(
    key: np.uint64,
    first: int,
    happens: np.ndarray,
    sources: Sources,
    medium: Medium,
    ring: Ring,
    shortcuts: Shortcuts,
    space: Workspace,
    output: np.ndarray,
) -> tuple[int, int]:
    """Simulate the decays from number `first` on, and fill `output`'s columns with their singles.

    `happens` is a mask of those decays, and the others are skipped. It stops early if `output` might overflow. Returns
    the number of singles, and that of the next decay. Times count from the decay.
    """
    rows = 0
    done = 0
    batch = len(space.origins)
    least_singles, first_share, share_step = shortcuts
    queues = space.queues
    while done < len(happens):
        repeats = min(max((len(happens) - done) // batch, 1), _REPEATS if least_singles else 1)
        if rows + repeats * _MOST_DEPOSITS > output.shape[1]:
            break
        batch_happens = happens[done : done + batch]
        _by_source(key, first + done, batch_happens, sources, space)
        from_here = Shortcuts(least_singles, first_share + done * share_step, repeats * share_step)
        state, gammas, positrons = _decays(stream(mix(key), first + done), sources, space, from_here)
        state = point_anywhere(state, queues[_GAMMAS], gammas)
        state = through_matter(state, queues[_POSITRONS], positrons, sources.mode_ranges_mm, medium, space.chosen)
        for repeat in range(repeats):
            state = point_anywhere(state, queues[_GAMMAS], gammas) if repeat else state
            state = _emit(state, gammas, positrons, least_singles, medium, ring, space)
            rows = collect(first + done, len(batch_happens), least_singles, ring, space, output, rows)
            done += len(batch_happens)
    return rows, first + done
