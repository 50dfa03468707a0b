"""How a server is to run."""

from dataclasses import dataclass, field

from nbdraid.array.assembly.assemble import Options
from nbdraid.disk.local.cache_mode import CacheMode
from nbdraid.nbd import Limits
from nbdraid.service.members.sources import MemberAccess
from nbdraid.service.provision.creation import CreateRequest
from nbdraid.service.recovery.opening import Recovery


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `nbdraid serve`, parsed."""

    targets: list[str]  # one folder, or the members
    options: Options
    create: CreateRequest | None  # what to create, if there is no array
    recovery: Recovery = field(default_factory=Recovery)
    socket: str | None  # if set, `bind` and `port` are not used
    bind: str
    port: int
    control: str | None
    metrics_bind: str
    metrics_port: int | None
    tls_cert: str | None
    tls_key: str | None
    tls_ca: str | None
    scrub_interval_seconds: float | None
    read_ahead: bool
    outage_timeout_seconds: float
    limits: Limits = field(default_factory=Limits)
    cache: CacheMode = CacheMode.AUTO
    on_event: str | None = None  # a program's absolute path

    @property
    def access(self) -> MemberAccess:
        return MemberAccess(
            read_only=self.options.read_only,
            force=self.options.force,
            timeout_seconds=self.options.member_timeout_seconds,
            read_ahead=self.read_ahead,
            allow_unreachable=True,
            cache=self.cache,
        )
