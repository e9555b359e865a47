"""With α = 1 and β ≥ γ = 2, Monte Carlo costs tolerance^−4, and MLMC about tolerance^−2."""

import numpy as np
from cost_curves import draw

tolerances = {"mc": np.geomspace(0.02, 0.0035, 6), "mlmc": np.geomspace(0.008, 0.001, 4)}
draw("case1.toml", "flow cell, case 1", tolerances, seeds=1)
