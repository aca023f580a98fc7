"""The subcommands of `sb3-dwc`. Each module has `add_arguments(parser)` and `run(args)`, and imports lazily."""
