"""The bitmap marks ahead of a stream, and only of a stream."""

from tests.support.arrays import Rig


async def test_stream_marks_ahead_and_scattered_writes_do_not():
    rig = await Rig(("5", 4, ""), size=24 << 20).start()
    bitmap = rig.array.metadata.bitmap
    region_bytes = 3 * bitmap.header.region_bytes
    for region in (100, 102, 101, 103, 127):
        await rig.write(region * region_bytes, 1)
    assert bitmap.marked == {100, 101, 102, 103, 127}

    waits = 0
    for region in range(40):
        waits += region not in bitmap.marked
        await rig.write(region * region_bytes, region_bytes)
    assert waits < 10 and bitmap.marked.isdisjoint(range(80, 100))
