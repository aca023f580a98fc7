import sys

from zoo_plugins.entry import command

sys.exit(command())
