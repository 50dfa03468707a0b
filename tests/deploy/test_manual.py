"""The TLS and client commands of docs/deployment.md, run as they are written."""

import json
import re
import shlex

from tests.deploy.image import PROJECT_ROOT, output_of
from tests.support.server import serve

MANUAL = (PROJECT_ROOT / "docs/deployment.md").read_text()


def command(start):
    return re.search(f"^{re.escape(start)}.*", MANUAL.replace("\\\n", ""), re.M)[0]


def test_the_certificates_suit_the_server_libnbd_and_qemu(short_tmp):
    recipe = re.search(r"^key=.*?(?=^```)", MANUAL, re.M | re.S)[0]
    output_of("sh", "-ec", recipe.replace("storage.example", "localhost"), cwd=short_tmp)
    words = shlex.split(command("nbdraid serve array --bind").replace("0.0.0.0", "127.0.0.1"))
    with serve(*words[2:], "--create", "--size", "3M", "--port", 0, cwd=short_tmp) as server:
        port = server.uri.rpartition(":")[2]
        libnbd = command("nbdinfo 'nbds://").replace("storage.example", f"localhost:{port}")
        qemu = command("qemu-img info").replace("storage.example", f"localhost,port={port}")
        for line, option in ((libnbd, "--size"), (qemu, "--output=json")):
            said = output_of(*shlex.split(line.replace("/etc/pki/nbd", str(short_tmp))), option)
            found = json.loads(said)
            assert (found if line is libnbd else found["virtual-size"]) == 3 << 20
