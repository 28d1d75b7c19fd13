"""All that the reader of a file is told of the model. Neither part can change which rows the file has."""

from dataclasses import dataclass

from silentwood.forest.schema import Schema


@dataclass(frozen=True)
class Expectation:
    """The `words` that may show a file's code page, and the count of columns, which libsvm leaves unsaid."""

    words: frozenset[str] = frozenset()
    width: int | None = None

    @classmethod
    def of(cls, schema: Schema | None, label: str | None = None) -> "Expectation":
        """What a model, a label column or both lead one to expect."""
        if schema is None:
            return cls(frozenset([label or ""]))
        names = [feature.name for feature in schema.read if schema.named]
        vocabularies = [(label, *names), schema.classes, *(feature.categories for feature in schema.read)]
        words = (word.strip() for words in vocabularies for word in words or () if isinstance(word, str))
        return cls(frozenset(words), schema.columns if label is None else None)
