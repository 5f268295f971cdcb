"""The methods, a folder for each family. `registry` lists them, and `base` says what they share.

Workers import single modules of these folders, so no `__init__` here imports anything.
"""
