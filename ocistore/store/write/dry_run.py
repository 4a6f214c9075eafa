"""An import that writes nothing. When space is short it finds the exact need, so that nothing is evicted in vain."""

from ocistore.linux.files import Buffer
from ocistore.space.partition import Amount
from ocistore.spec.digest import Digest
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Layout, Ref
from ocistore.store.write.writer import OVERHEAD, Hashed, Pieces, Writer


class OverBudget(Exception):
    """The need is past the ceiling already, and a layer may inflate without end."""


class _WithLayers(ContentStore):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.layers: dict[bytes, bytes] = {}

    def layer(self, diff_id: Digest) -> LayerIndex:
        data = self.layers.get(diff_id.raw)
        return LayerIndex.decode(data, diff_id) if data else super().layer(diff_id)


class DryRun(Writer):
    is_real = False

    def __init__(self, layout: Layout, block: int, ceiling: int, *, verify_stored: bool) -> None:
        super().__init__(layout, block, verify_stored=verify_stored)
        self.content = self._with_layers = _WithLayers(layout)
        self._ceiling = ceiling
        self._bytes, self._inodes = OVERHEAD.bytes, OVERHEAD.inodes

    @property
    def need(self) -> Amount:
        return Amount(self._bytes, self._inodes)

    def _pay(self, size: int, inodes: int = 0) -> None:
        self._bytes += size
        self._inodes += inodes
        if self._bytes > self._ceiling:
            raise OverBudget

    def _claim(self, refs: list[Ref]) -> None:
        pass

    def _write(self, ref: Ref, data: Buffer) -> None:
        if ref[0] is Kind.LAYER:
            self._with_layers.layers[ref[1]] = bytes(data)

    def _write_stream(self, kind: Kind, pieces: Pieces) -> bytes:
        stream = Hashed(pieces, self._block)
        for _ in stream:
            if self._bytes + stream.blocks > self._ceiling:
                self._pay(stream.blocks)
        if not self.has(kind, stream.raw, stream.size):
            self._pay_for_file((kind, stream.raw), stream.blocks)
            self.added.add((kind, stream.raw))
        return stream.raw
