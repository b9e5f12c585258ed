from .fit import Fit as Fit
from .l2 import solve_l2 as solve_l2
from .l212 import solve_l212 as solve_l212
from .mixed_norm import MixedNorm as MixedNorm
