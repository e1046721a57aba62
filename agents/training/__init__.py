"""`csn-gym train`. `run.py` leads from a recipe to the saved model."""
