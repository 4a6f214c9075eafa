"""An install that writes nothing. When space is short it finds the exact need, so nothing is evicted in vain."""

from ocistore.linux.files import Buffer
from ocistore.space.partition import Amount
from ocistore.spec.digest import Digest
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Layout, Ref
from ocistore.store.write.writer import OVERHEAD, MeasuredPieces, WriteOptions, Writer


class OverBudget(Exception):
    """The end of a dry run that has passed its ceiling, since a layer may inflate without end."""


class _WithLayers(ContentStore):
    """The stored files, and the layer indexes that a dry run has kept in memory."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.layers: dict[bytes, bytes] = {}

    def layer(self, diff_id: Digest) -> LayerIndex:
        data = self.layers.get(diff_id.raw)
        return LayerIndex.decode(data, diff_id) if data else super().layer(diff_id)


class DryRun(Writer):
    """A writer that only adds up what a transaction would take. Past `ceiling` bytes it raises `OverBudget`."""

    def __init__(self, layout: Layout, options: WriteOptions, ceiling: int) -> None:
        super().__init__(layout, options)
        self.content = self._with_layers = _WithLayers(layout)
        self._ceiling = ceiling
        self._bytes, self._inodes = OVERHEAD.bytes, OVERHEAD.inodes

    @property
    def need(self) -> Amount:
        """So far. It is complete after `finish`."""
        return Amount(self._bytes, self._inodes)

    def finish(self) -> None:
        self._finish_pack()

    def can_read(self, ref: Ref) -> bool:
        return ref not in self.added or ref[0] is Kind.LAYER

    def _pay(self, size: int, inodes: int = 0) -> None:
        self._bytes += size
        self._inodes += inodes
        if self._bytes > self._ceiling:
            raise OverBudget

    def _create_pack(self) -> None:
        return None

    def _claim(self, refs: list[Ref]) -> None:
        pass

    def _write(self, ref: Ref, data: Buffer) -> None:
        if ref[0] is Kind.LAYER:
            self._with_layers.layers[ref[1]] = bytes(data)

    def _write_stream(self, kind: Kind, stream: MeasuredPieces) -> None:
        for _ in stream:
            if self._bytes + stream.blocks > self._ceiling:
                self._pay(stream.blocks)
        ref = kind, stream.tally.digest.raw
        if not self.has(*ref, stream.tally.size):
            self._pay_for_file(ref, stream.blocks)
            self.added.add(ref)
