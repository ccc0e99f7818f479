"""The mathematics: models, exponents and decision trees. Nothing here knows about databases."""
