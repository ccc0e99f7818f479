"""The experiments of the ForestDSH paper, with its baselines: python -m tools.paper --out DIR"""
