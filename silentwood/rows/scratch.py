"""Where rows are set aside: in memory while they are few. A full disk is the user's to mend."""

from silentwood.errors import InputError
from silentwood.files import Scratch, temporary_folder

IN_MEMORY = 4 << 20


class RowScratch(Scratch):
    def __init__(self) -> None:
        super().__init__(in_memory=IN_MEMORY)

    def append(self, content: bytes) -> None:
        try:
            super().append(content)
        except OSError as error:
            raise InputError(
                f"cannot set the rows aside in {temporary_folder()}: {error.strerror}; free some space, "
                "or name another folder in TMPDIR"
            ) from None
