"""Rings drawn at random, and their hits, from formulas that share no code with the product."""

import math

import numpy as np


def random_ring(generator):
    pitch = generator.uniform(1.2, 6, 2).round(2)
    crystals = [int(generator.integers(4, 26)), int(generator.integers(math.ceil(12 / pitch[1]), 22))]
    modules, rings = int(generator.integers(6, 60)), int(generator.integers(1, 7))
    radius = crystals[0] * pitch[0] / 2 / math.tan(math.pi / modules) * generator.uniform(1.005, 1.15)
    keys = {
        "inner_radius_mm": round(radius, 1) + 0.1,
        "modules": modules,
        "crystals": crystals,
        "crystal_mm": [*(pitch - generator.uniform(0.1, 0.3)).round(2).tolist(), int(generator.integers(8, 26))],
        "pitch_mm": pitch.tolist(),
        "module_rings": rings,
        "ring_gap_mm": round(generator.uniform(0.8, 6), 1) * (rings > 1),
        "first_module_deg": round(generator.uniform(-180, 180), 2),
    }
    return keys if 45 < radius < 480 else random_ring(generator)


def centres_of(keys):
    """Every crystal's centre, and its module's angle."""
    (around, along), (wide, long) = keys["crystals"], keys.get("pitch_mm", keys["crystal_mm"][:2])
    rings, ring_pitch = keys.get("module_rings", 1), along * long + keys.get("ring_gap_mm", 0)
    module, column, ring, row = np.indices((keys["modules"], around, rings, along)).reshape(4, -1)
    angle = np.radians(keys.get("first_module_deg", 0)) + 2 * np.pi * module / keys["modules"]
    flat = (keys["inner_radius_mm"] + keys["crystal_mm"][2] / 2 + 1j * wide * (column - (around - 1) / 2)) * np.exp(
        1j * angle
    )
    return np.c_[flat.real, flat.imag, (ring - (rings - 1) / 2) * ring_pitch + (row - (along - 1) / 2) * long], angle


def hits_in(keys, count, generator, continuous):
    """Lit unevenly by a source off the centre. Continuous hits are fewer towards the back."""
    centres, angle = centres_of(keys)
    light = 1 / np.sum((centres - (0.3 * keys["inner_radius_mm"], 0, 5)) ** 2, axis=1)
    crystal = generator.choice(len(centres), count, p=light / light.sum())
    hits, (wide, long, deep) = centres[crystal], keys["crystal_mm"]
    if continuous:
        depth = -np.log1p(generator.random(count) * np.expm1(-0.08 * deep)) / 0.08 - deep / 2
        flat = (depth + 1j * wide * generator.uniform(-0.5, 0.5, count)) * np.exp(1j * angle[crystal])
        hits = hits + np.c_[flat.real, flat.imag, long * generator.uniform(-0.5, 0.5, count)]
    return hits.astype("f4").astype(float)
