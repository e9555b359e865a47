"""With β ≥ γ = 2, MLMC costs about tolerance^−2, and Monte Carlo tolerance^−4 once α is 1."""

import numpy as np
from cost_curves import draw

tolerances = {"mc": np.geomspace(0.02, 0.0035, 6), "mlmc": np.geomspace(0.008, 0.001, 4)}
draw("case1.toml", "flow cell, case 1", tolerances, seeds=1)
