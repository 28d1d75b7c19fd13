"""What a file is expected to hold. It decides between readings that the bytes alone leave open."""

from collections.abc import Iterable
from dataclasses import dataclass

from silentwood.forest.schema import Schema
from silentwood.rows.spelling import folded


@dataclass(frozen=True)
class Expectation:
    """The column `names` to look for, the `words` that cells may hold, and the model's count of columns."""

    names: tuple[str, ...] = ()
    words: frozenset[str] = frozenset()
    width: int | None = None

    @classmethod
    def of(cls, schema: Schema | None, label: str | None = None) -> "Expectation":
        """What a model, a label column or both lead one to expect."""
        labels = () if label is None or label.isdecimal() else (label,)
        if schema is None:
            return cls(labels)
        names = tuple(feature.name for feature in schema.features) if schema.named else labels
        vocabularies = [schema.classes, *(feature.categories for feature in schema.features)]
        words = (word.strip() for words in vocabularies for word in words or () if isinstance(word, str))
        return cls(names, frozenset(words), schema.columns)

    def share_named(self, cells: Iterable[object]) -> float:
        """The share of the expected names that are among these cells."""
        present = {folded(str(cell)) for cell in cells if cell is not None}
        return sum(folded(name) in present for name in self.names) / max(1, len(self.names))
