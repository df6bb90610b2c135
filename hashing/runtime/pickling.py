"""Pickles that name no module but `hashing`, so that files outlive a change of layout."""

import sys
from typing import SupportsIndex


class PickledByName:
    """Pickles as a name that `hashing` resolves, and a state. A user's subclass stays itself."""

    def __getstate__(self) -> dict[str, object]:
        return dict(vars(self))

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        kind = type(self)
        ours = kind.__module__.startswith("hashing.")
        blank = sys.modules["hashing"]._blank
        return blank, (kind.__name__ if ours else kind,), self.__getstate__()
