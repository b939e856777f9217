"""The kinds of rule, a file for each. `table.py` lists them, and `contract.py` says what each provides."""
