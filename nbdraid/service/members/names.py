"""The names of members. One member has one canonical name, whoever asks and from wherever."""

import os
import re
from urllib.parse import quote

from nbdraid.nbd.uri import is_uri


def absolute_name(member: str) -> str:
    """A name that means the same in another process. Links such as /dev/disk/by-id are kept."""
    if not is_uri(member):
        return member if os.path.isabs(member) else os.path.join(os.getcwd(), member)
    return re.sub(
        r"([?&](?:socket|tls-certificates)=)(?!/|%2[fF]|&|$)",
        lambda match: f"{match[1]}{quote(os.fsencode(os.getcwd()))}/",
        member,
    )


def canonical_name(member: str) -> str:
    """Links are followed. A link whose target is an NBD URI stands for that URI."""
    if os.path.islink(member) and is_uri(target := os.readlink(member)):
        member = target
    return absolute_name(member) if is_uri(member) else os.path.realpath(member)
