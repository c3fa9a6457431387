"""Read the losses of singles that the config's `detector` states: efficiencies, dead blocks and dead time."""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.units import NS_PER_S
from mplor_cli.io.root_reader import open_input
from mplor_cli.physics.detector.blocks import block_count
from mplor_cli.physics.detector.losses import Losses
from mplor_cli.setup.config.schema import Config


def _read_efficiencies(path: Path) -> np.ndarray:
    """Read a .npy file of shares from 0 to 1, as a flat array."""
    cure = "give a .npy file with a share from 0 to 1 for each block or crystal, or list them in the config"
    try:
        with open_input(path) as file:
            values = np.lib.format.read_array(file).astype(np.float32)
    except (ValueError, TypeError, EOFError) as error:
        raise InputError(f"{path}: not an array of numbers; {cure}") from error
    if not ((values >= 0) & (values <= 1)).all():
        raise InputError(f"{path}: its values run from {values.min():.3g} to {values.max():.3g}; {cure}")
    return values.ravel()


def losses_of(config: Config) -> Losses:
    """Check the config's stated losses against its ring, and gather them as `Losses`."""
    detector = config.detector
    scanner = config.need_scanner("a detector")
    blocks = block_count(scanner)
    crystals = scanner.crystals_around * scanner.crystal_rings
    given = detector.efficiencies
    if isinstance(given, str):
        shares = _read_efficiencies(Path(given))
    else:
        shares = np.array(() if given is None else given, np.float32)
    if given is not None and len(shares) not in (blocks, crystals):
        raise ConfigError(
            f"detector.efficiencies has {len(shares):,} values; give one for each of the {blocks:,} blocks of "
            f"{scanner.name}, or for each of its {crystals:,} crystals"
        )
    if max(detector.dead_blocks, default=0) >= blocks:
        raise ConfigError(f"detector.dead_blocks: {scanner.name} has the blocks 0 to {blocks - 1}; correct the list")
    by_block = shares if len(shares) == blocks else np.ones(blocks, np.float32)
    by_block[list(detector.dead_blocks)] = 0
    if not by_block.any():
        raise ConfigError("every block is dead; correct detector.dead_blocks or detector.efficiencies")
    is_by_crystal = len(shares) == crystals and crystals != blocks
    return Losses(
        scanner,
        efficiency=detector.efficiency,
        by_block=None if by_block.min() == 1 else by_block,
        by_crystal=shares if is_by_crystal else None,
        dead_time_s=detector.dead_time_ns / NS_PER_S,
        paralysable=detector.paralysable,
    )
