"""With α = γ = 1 and β = 2, Monte Carlo costs tolerance^−3, and MLMC tolerance^−2."""

import numpy as np
from cost_curves import draw

tolerances = {"mc": np.geomspace(8e-3, 5e-4, 5), "mlmc": np.geomspace(4e-3, 2.5e-4, 5)}
draw("predator_prey.toml", "predator and prey", tolerances, seeds=4)
