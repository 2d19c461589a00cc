"""What a run is asked for: a fixed bond dimension, or an accuracy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FixedD:
    """The lowest energy that this bond dimension allows."""

    bond_dim: int

    @property
    def most(self) -> int:
        """The largest D of any result."""
        return self.bond_dim

    def bond_dim_after(self, reached: int) -> int:
        """Return the D of a step that does not grow, from a state that has `reached` some D."""
        return self.bond_dim


@dataclass(frozen=True)
class Accuracy:
    """An energy within `error` of the exact one. D grows, but never beyond `most`."""

    error: float
    most: int

    def bond_dim_after(self, reached: int) -> int:
        """Return the D of a step that does not grow, from a state that has `reached` some D."""
        return min(reached, self.most)


Goal = FixedD | Accuracy
