"""Making rules true by construction: from a rules file to a circuit's guards."""

from hw_export.rules.guard.clashes import check_guards as check_guards
from hw_export.rules.guard.from_rules import add_guards as add_guards
from hw_export.rules.guard.watching import watch as watch
