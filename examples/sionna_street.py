"""Trace a street corner with Sionna RT, with the surface as an antenna array, and beamform on the result.

pip install sionna-rt    (on a CPU it needs LLVM: see Sionna's installation notes)
python examples/sionna_street.py
"""

import math

import numpy as np
from sionna import rt

import risbf_torch as rb
from risbf_torch import baselines, io

BS, SURFACE = [-50.0, 0.0, 10.0], [-17.0, -7.0, 8.0]
FACING = [3 * math.pi / 4, 0.0, 0.0]  # between the main street and the side street
USERS = [[-23.0, 24.0, 1.5], [-20.0, 28.0, 1.5], [-26.0, 33.0, 1.5], [-19.0, 36.0, 1.5]]


def array(rows: int, columns: int) -> rt.PlanarArray:
    return rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization="V")


def trace(
    sender: rt.Transmitter, sends: rt.PlanarArray, receivers: list[rt.Receiver], hears: rt.PlanarArray
) -> np.ndarray:
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency, scene.tx_array, scene.rx_array = 3.5e9, sends, hears
    for device in (sender, *receivers):
        scene.add(device)
    paths = rt.PathSolver()(scene, max_depth=2, diffraction=True, refraction=False, samples_per_src=200_000, seed=0)
    return paths.cfr(rt.subcarrier_frequencies(8, 1e6), normalize_delays=False, out_type="numpy")


def users() -> list[rt.Receiver]:
    return [rt.Receiver(f"user-{index}", position) for index, position in enumerate(USERS)]


def main() -> None:
    antennas, elements, single = array(2, 4), array(32, 32), array(1, 1)
    channels = io.from_sionna(
        direct=trace(rt.Transmitter("bs", BS), antennas, users(), single),
        bs_ris=trace(rt.Transmitter("bs", BS), antennas, [rt.Receiver("surface", SURFACE, FACING)], elements),
        ris_user=trace(rt.Transmitter("surface", SURFACE, FACING), elements, users(), single),
        groups=[0, 0, 1, 1],
        noise_power=rb.from_dbm(-100.0),
    )
    print(channels)
    solvers = {
        "no surface": baselines.NoRISMMF(),
        "random phases": baselines.RandomRISMMF(),
        "optimised": rb.JointMMF(),
    }
    for name, solver in solvers.items():
        print(f"{name:14} smallest SINR {rb.to_db(solver(channels, rb.from_dbm(20.0)).objective).mean():6.2f} dB")


if __name__ == "__main__":
    main()
