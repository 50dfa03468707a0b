"""Members that are RBD images, as docs/ceph.md sets them up."""

import pytest

from tests.support.ceph import one_node_ceph
from tests.system.load import Verifier
from tests.system.subject import MIB, Subject


@pytest.fixture
def ceph(short_tmp):
    with one_node_ceph(short_tmp / "ceph") as running:
        yield running


def is_idle(status):
    return status["state"] == "optimal" and not status["task"] and not status["growth"]


def move_and_ride_out_a_restart(array, ceph, nodes):
    verifier = Verifier(array)
    try:
        for slot, node in enumerate(nodes):
            array.call("replace", slot=slot, member=node.uri)
            verifier.run_until(is_idle)
        assert [each["path"] for each in array.status()["members"]] == [n.uri for n in nodes]
        verifier.run_for(50)
        ceph.kill("osd")
        verifier.run_until(lambda status: status["suspended"])
        ceph.start_osd()
        verifier.run_until(is_idle)
        verifier.run_for(50)
        verifier.finish()
    finally:
        verifier.process.kill()


def grow_after_resize(array, ceph, nodes):
    array.model[:] = array.content()
    for node in nodes:
        ceph.run("rbd", "resize", "--size", "48M", node.name)
    assert "restart any NBD server" in array.run("grow", "--size", "60M", check=False).stderr
    for slot, node in enumerate(nodes):  # qemu-nbd keeps the size that it found
        node.kill()
        array.wait(lambda status, slot=slot: status["members"][slot]["state"] == "failed")
        node.start()
        array.wait(is_idle)
    array.run("grow", "--size", "max", "--wait")
    size_bytes = array.status()["size"]
    assert size_bytes > 60 * MIB
    array.model += bytes(size_bytes - len(array.model))


def mirror_to(node, folder):
    folder.mkdir()
    with Subject(folder).create(1, 2, "4M") as array:
        array.scribble()
        array.run("replace", 1, node.uri, "--write-mostly", "--wait")
        array.scribble(0, MIB)
        reads = array.status()["members"][1]["reads"]
        array.check()
        assert array.status()["members"][1]["reads"] == reads
        array.call("fail", slot=0)
        array.check()


def test_an_array_moves_onto_rbd_and_grows_there(ceph, short_tmp):
    nodes = [ceph.export("24M") for _ in range(3)]
    with Subject(short_tmp).create(5, 3, "4M", "--member-timeout", 5) as array:
        move_and_ride_out_a_restart(array, ceph, nodes)
        grow_after_resize(array, ceph, nodes)
    with array.serve():
        array.check()
        array.check_redundancy()
    mirror_to(ceph.export("24M"), short_tmp / "mirror")
