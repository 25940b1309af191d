"""Checking many views for changes at once, as a watch must at every step."""

from operator import attrgetter, getitem, is_
from types import ModuleType
from typing import Any

from .variables import is_a
from .views import Attributes, Change, View, attributes_of

_lacks: Any = type({}.keys()).isdisjoint
_saved = attrgetter("saved")


class Glance:
    """Finds the changes in many views quickly.

    Most views are on classes and modules, in which nothing ever changes. Those are compared all
    together, at the speed of C, and are asked one by one only if that fails.
    """

    def __init__(self, views: list[View]) -> None:
        self._views, self._calm, self._others = views, list[View](), list[View]()
        self._tables, self._keys, self._values = list[Any](), list[str](), list[Any]()
        self._present, self._absent = list[Any](), list[set[str]]()
        for view in views:
            (self._calm if self._take(view) else self._others).append(view)
        self._snapshots = [*map(_saved, self._calm)]

    def changes(self) -> list[Change]:
        """The changes in all the views."""
        views = self._others if self._is_calm() else self._views
        return [change for view in views for change in view.changes()]

    def _take(self, view: View) -> bool:
        """Note what a view on a class or a namespace shows. An instance may get a new dict."""
        is_lasting = type(view.owner) is dict or is_a(view.owner, type | ModuleType)
        if type(view) is not Attributes or view.keys is None or not is_lasting:
            return False
        table = attributes_of(view.owner)
        held = {key: table.get(key) for key in table.keys() & view.keys}
        self._tables += [table] * len(held)
        self._keys += held
        self._values += held.values()
        self._present.append(table.keys())
        self._absent.append({*view.keys} - held.keys())
        return not view.changes()

    def _is_calm(self) -> bool:
        try:
            return (
                all(map(is_, map(_saved, self._calm), self._snapshots))
                and all(map(is_, map(getitem, self._tables, self._keys), self._values))
                and all(map(_lacks, self._present, self._absent))
            )
        except KeyError:
            return False
