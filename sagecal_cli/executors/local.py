"""The default executor: one thing after another, in this process."""

import contextlib
import dataclasses
import resource
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from sagecal_cli.executors.base import Arguments, Site


@dataclass(frozen=True)
class LocalResidents:
    members: list[Any]

    def call(self, method: str, arguments: Arguments) -> list[Any]:
        pairs = zip(self.members, arguments, strict=True)
        return [getattr(member, method)(*each) for member, each in pairs]


@dataclass(frozen=True)
class LocalExecutor:
    site: Site

    def map(self, function: Callable[..., Any], arguments: Arguments) -> list[Any]:
        return [function(self.site, *each) for each in arguments]

    @contextlib.contextmanager
    def host(
        self, factory: Callable[..., AbstractContextManager[Any]], arguments: Arguments
    ) -> Iterator[LocalResidents]:
        allow_many_open_files()
        site = dataclasses.replace(self.site, resident_count=len(arguments))
        with contextlib.ExitStack() as stack:
            yield LocalResidents([stack.enter_context(factory(site, *each)) for each in arguments])


def allow_many_open_files() -> None:
    """An open Measurement Set takes dozens of the 1024 files that a process usually may have."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
