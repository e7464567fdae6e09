"""`python -m examples.gpu`: checks and times stp_jax on the device that JAX finds."""

import sys

from examples.gpu.command import main

sys.exit(main())
