import sys

from zoo_plugins.cli import main

sys.exit(main())
