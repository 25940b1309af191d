"""Flattening, walking and copying Python objects. Nothing here knows of sampling.

Read `flat.py` first: every call and every answer travels as a layout and a row of leaves.
"""
