"""How much of an HTTP response its server has taken, to say where it was cut off."""

from ...checkout.sale import Sale


class Outflow:
    """A response is cut off if some of it could not be sent. A buyer who leaves with all of it cuts nothing off."""

    length: int | None = None  # of its body, if that is known beforehand
    has_begun = False
    _is_over = False

    def __init__(self, sale: Sale) -> None:
        self._sale = sale

    def add(self, size: int, is_last: bool = False) -> None:
        """The server has taken so many bytes of the body. Its status and headers are none."""
        self.has_begun = True
        self._sale.bytes_sent += size
        self._is_over = self._is_over or is_last

    def add_if_last(self, size: int) -> None:
        """For bytes that a server was given, before it stopped with no complaint. It may stop at the length."""
        if self.length is not None and self._sale.bytes_sent + size >= self.length:
            self.add(size, is_last=True)

    def end(self) -> None:
        """No more of it will be sent."""
        is_whole = (
            self.has_begun and self.length is not None and self._sale.bytes_sent >= self.length
        )
        if not (self._is_over or is_whole):
            self._sale.note_cut_off()
        self._is_over = True
