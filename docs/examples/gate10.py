"""The paper's scanner and sources in GATE 10, writing singles that mplor reads as they are.

    pip install opengate
    python gate10.py singles.root --isotope Na-22 --point 50 0 40 --seconds 10
    python gate10.py singles.root --isotope I-124 --phantom --seconds 0.1

The script needs only opengate. F-18 is a back-to-back source, as in the paper.
"""

import argparse
import math
from pathlib import Path

import opengate
from opengate.geometry.utility import get_circular_repetition, get_grid_repetition

UNITS = opengate.g4_units
IONS = {"Na-22": (11, 22), "I-124": (53, 124), "Sc-44": (21, 44), "As-72": (33, 72), "Y-86": (39, 86)}
BORE_RADIUS_MM = 157.5
MODULES = 16
CRYSTALS = (16, 48)
PITCH_MM = 10 / 3
CRYSTAL_MM = (20, 3.2, 3.2)
LYSO_BY_WEIGHT = {"Lu": 0.7145, "Y": 0.0403, "Si": 0.0637, "O": 0.1815}
WATER_RADIUS_MM = 105
WATER_LENGTH_MM = 200
# Centre and radius in mm, and what the prompt-gamma emitter and F-18 add to a background of one.
SPHERES = [
    ((-22, 40, 0), 30, (2, 0)),
    ((22, 40, 0), 30, (0, 2)),
    ((-50, -40, 0), 10, (3, 0)),
    ((0, -55, 0), 10, (3, 3)),
    ((50, -40, 0), 10, (0, 3)),
]


def build_ring(simulation: opengate.Simulation) -> None:
    database = simulation.volume_manager.material_database
    database.add_material_weights("LYSO", list(LYSO_BY_WEIGHT), list(LYSO_BY_WEIGHT.values()), 7.1 * UNITS.g_cm3)
    module = simulation.add_volume("Box", "module")
    module.material = "G4_AIR"
    module.size = [CRYSTAL_MM[0], *(count * PITCH_MM for count in CRYSTALS)]
    first_centre = [BORE_RADIUS_MM + CRYSTAL_MM[0] / 2, 0, 0]
    module.translation, module.rotation = get_circular_repetition(MODULES, first_centre, axis=[0, 0, 1])
    crystal = simulation.add_volume("Box", "crystal")
    crystal.mother = module.name
    crystal.material = "LYSO"
    crystal.size = list(CRYSTAL_MM)
    crystal.translation = get_grid_repetition([1, *CRYSTALS], [0, PITCH_MM, PITCH_MM])


def build_digitizer(simulation: opengate.Simulation, file_name: str) -> None:
    """Sum each decay's hits in a module at their centroid, and keep 460 to 1500 keV."""
    measured = ["GlobalTime", "TotalEnergyDeposit", "PostPosition", "PreStepUniqueVolumeID"]
    truth = ["RunID", "EventID", "EventPosition", "EventKineticEnergy"]
    chain = {
        ("DigitizerHitsCollectionActor", "Hits"): {"attributes": measured + truth, "write_to_disk": False},
        ("DigitizerAdderActor", "Sums"): {
            "input_digi_collection": "Hits",
            "policy": "EnergyWeightedCentroidPosition",
            "group_volume": "module",
            "write_to_disk": False,
        },
        ("DigitizerEnergyWindowsActor", "Threshold"): {
            "input_digi_collection": "Sums",
            "channels": [{"name": "Singles", "min": 460 * UNITS.keV, "max": 1500 * UNITS.keV}],
            "output_filename": file_name,
        },
    }
    for (kind, name), settings in chain.items():
        actor = simulation.add_actor(kind, name)
        for key, value in ({"attached_to": "crystal", "authorize_repeated_volumes": True} | settings).items():
            setattr(actor, key, value)


def add_source(
    simulation: opengate.Simulation,
    isotope: str,
    activity_bq: float,
    centre_mm: tuple[float, ...],
    radius_mm: float,
    length_mm: float | None = None,
) -> None:
    source = simulation.add_source("GenericSource", f"{isotope} at {centre_mm}")
    source.activity = activity_bq * UNITS.Bq
    source.direction.type = "iso"
    source.position.type = "sphere" if length_mm is None else "cylinder"
    source.position.translation = list(centre_mm)
    source.position.radius = radius_mm
    if length_mm is not None:
        source.position.dz = length_mm / 2
    if isotope == "F-18":
        source.particle = "back_to_back"
        source.direction.accolinearity_flag = False
    else:
        source.particle = "ion {} {}".format(*IONS[isotope])
        source.energy.mono = 0
        source.user_particle_life_time = 0  # decay at the event's time, not years later


def build_point(simulation: opengate.Simulation, isotope: str, centre_mm: tuple[float, ...]) -> None:
    water = simulation.add_volume("Sphere", "water")
    water.material = "G4_WATER"
    water.rmax = 10
    water.translation = list(centre_mm)
    add_source(simulation, isotope, 16818, centre_mm, 1)


def build_phantom(simulation: opengate.Simulation, isotope: str, bq_per_ml: float) -> None:
    water = simulation.add_volume("Tubs", "water")
    water.material = "G4_WATER"
    water.rmin = 0
    water.rmax = WATER_RADIUS_MM
    water.dz = WATER_LENGTH_MM / 2
    bq_per_mm3 = bq_per_ml / 1000
    for index, tracer in enumerate((isotope, "F-18")):
        filling_bq = bq_per_mm3 * math.pi * WATER_RADIUS_MM**2 * WATER_LENGTH_MM
        add_source(simulation, tracer, filling_bq, (0, 0, 0), WATER_RADIUS_MM, WATER_LENGTH_MM)
        for centre_mm, radius_mm, added in SPHERES:
            if added[index]:
                add_source(
                    simulation, tracer, added[index] * bq_per_mm3 * 4 / 3 * math.pi * radius_mm**3, centre_mm, radius_mm
                )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--isotope", choices=IONS, default="Na-22")
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--point", nargs=3, type=float, metavar=("X", "Y", "Z"), help="a point source, in mm")
    where.add_argument("--phantom", action="store_true", help="the heterogeneity phantom, with F-18")
    parser.add_argument("--bq-per-ml", type=float, default=700, help="the phantom's background, of each tracer")
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--seed", type=int, default=1, help="give each job its own")
    parser.add_argument("--geant4", action="append", default=[], metavar="COMMAND", help="run after initialisation")
    arguments = parser.parse_args()

    # One thread: through GATE 10.1.1 each further one would emit the whole activity again.
    simulation = opengate.Simulation()
    simulation.random_seed = arguments.seed
    simulation.output_dir = str(arguments.output.absolute().parent)
    simulation.run_timing_intervals = [[0, arguments.seconds * UNITS.s]]
    simulation.check_volumes_overlap = False
    simulation.world.size = [500, 500, 500]
    simulation.world.material = "G4_AIR"
    simulation.physics_manager.physics_list_name = "G4EmStandardPhysics"
    simulation.physics_manager.enable_decay = True
    simulation.physics_manager.set_production_cut("world", "all", 1 * UNITS.mm)
    simulation.g4_commands_after_init += arguments.geant4
    build_ring(simulation)
    build_digitizer(simulation, arguments.output.name)
    if arguments.phantom:
        build_phantom(simulation, arguments.isotope, arguments.bq_per_ml)
    else:
        build_point(simulation, arguments.isotope, tuple(arguments.point))
    simulation.run()


if __name__ == "__main__":
    main()
