"""The kernels by the names that users write."""

from gpunfold.kernels.base import Kernel, StationaryKernel
from gpunfold.kernels.gibbs import Gibbs
from gpunfold.kernels.stationary import Matern32, Matern52, SquaredExponential
from gpunfold.kernels.thin_plate import ThinPlate

KERNELS: dict[str, Kernel] = {
    "squared_exponential": SquaredExponential(),
    "matern32": Matern32(),
    "matern52": Matern52(),
    "gibbs": Gibbs(),
    "thin_plate": ThinPlate(),
}
STATIONARY = [name for name, kernel in KERNELS.items() if isinstance(kernel, StationaryKernel)]
