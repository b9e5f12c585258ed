from . import datasets as datasets
from . import simulation as simulation
from . import solvers as solvers
from . import viz as viz
from .labels import active_region as active_region
from .labels import condition_map as condition_map
from .labels import label_conditions as label_conditions
from .localize.l2 import localize_l2 as localize_l2
from .localize.l212 import localize_l212 as localize_l212
from .metrics import dipole_localization_error as dipole_localization_error
from .metrics import labeling_error as labeling_error
from .selection.curve import Selection as Selection
from .solution import Solution as Solution

__version__: str
