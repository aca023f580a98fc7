"""Finding guards that keep a plant within its limits, whatever the policy does.

Nothing here has to be right for a proof to hold: ``hw_export.plant.verifier`` checks every result.
"""

from hw_export.plant.guards.proved import add_plant_guards as add_plant_guards
