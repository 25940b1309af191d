"""Flattening, walking and copying Python objects. Nothing here knows of sampling.

Read `flat.py` first: every call and every answer travels as a layout and a row of leaves.
It builds on `trees.py`, the one walk over plain data. `reach.py` is the one search through objects
and code, and gives the `views.py` that tell what has changed there.
"""
