from .patches import grow_patch as grow_patch
from .patches import random_patches as random_patches
from .recording import Simulation as Simulation
from .responses import simulate_responses as simulate_responses
from .responses import simulate_somatotopy as simulate_somatotopy
from .spikes import simulate_propagation as simulate_propagation
from .spikes import simulate_spikes as simulate_spikes
from .study import run_study as run_study
