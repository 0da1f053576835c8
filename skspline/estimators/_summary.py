"""The table that describes the terms of a fitted sum."""

from sklearn.utils import Bunch


class TermSummary(Bunch):
    """A dictionary of columns that prints as a table. ``pandas.DataFrame`` takes it as it is."""

    def __repr__(self) -> str:
        cells = [
            ("term", "edf", "smoothing", "variance share"),
            *(
                (str(name), f"{edf:.1f}", f"{smoothing:.3g}", f"{share:.1%}")
                for name, edf, smoothing, share in zip(*self.values())
            ),
        ]
        first, *others = (max(map(len, column)) for column in zip(*cells))
        return "\n".join(
            "  ".join([name.ljust(first), *map(str.rjust, numbers, others)])
            for name, *numbers in cells
        )
