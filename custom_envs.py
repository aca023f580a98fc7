# The RL Zoo imports this file from the working folder. These lines make it train DWCs (sb3-dwc).
try:
    import zoo_plugins

    zoo_plugins.enable()
except ImportError as error:  # The Zoo would swallow it and train an MLP.
    raise SystemExit(f"{__file__}: cannot load sb3-dwc ({error}). Reinstall it or remove these lines.") from error
