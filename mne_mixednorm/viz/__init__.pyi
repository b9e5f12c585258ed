from .cortex import plot_estimate as plot_estimate
from .cortex import plot_labels as plot_labels
