"""On a smooth field, multilevel quasi-Monte Carlo costs less than MLMC's tolerance^−2."""

import numpy as np
from cost_curves import draw

tolerances = {"mlmc": np.geomspace(4e-3, 5e-4, 4), "mlqmc": np.geomspace(1e-3, 1e-3 / 32, 6)}
draw("matern.toml", "flow cell, Matérn field with ν = 2.5", tolerances, seeds=1)
