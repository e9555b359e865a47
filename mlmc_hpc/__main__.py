import sys

from mlmc_hpc.cli import main

sys.exit(main())
