"""Run the benchmarks, and write their tables to doc/results."""

import argparse
import importlib
from pathlib import Path

import mne

FOLDER = Path(__file__).parent
NAMES = sorted(
    p.stem for kind in ("speed", "accuracy") for p in FOLDER.glob(f"{kind}_*.py")
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"some of {', '.join(NAMES)}; by default all"
    )
    parser.add_argument(
        "--quick", action="store_true", help="stop each peer once it is well beaten"
    )
    mne.set_log_level("error")
    for name in parser.parse_args().names or NAMES:
        importlib.import_module(name).main()
