"""Directions made of chosen patches, as ``--patches`` asks."""

import dataclasses
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import listing
from sagecal_cli.sky.model import Direction, Sky, centres_rad


def join_patches(sky: Sky, lists: Sequence[str]) -> Sky:
    """Return the sky with a direction for each of ``lists``, which are ``A,B`` or ``NAME=A,B``."""
    patches = {direction.name: direction for direction in sky.directions}
    joined: dict[str, Direction] = {}
    owners: dict[str, str] = {}
    for text in lists:
        name, _, members = text.rpartition("=")
        name = name or members
        found = [n for each in members.split(",") for n in _matches(each.strip(), patches, text)]
        if name in joined:
            raise InputError(f'--patches {text}: two directions are called "{name}".\nGive one.')
        for patch in found:
            if owners.setdefault(patch, text) != text:
                raise InputError(
                    f'--patches {text}: "{patch}" is in {owners[patch]} too.\n'
                    "Put each patch in one direction."
                )
        joined[name] = _joined(sky, name, [patches[patch] for patch in dict.fromkeys(found)])
    return dataclasses.replace(sky, directions=tuple(joined.values()))


def _matches(pattern: str, patches: dict[str, Direction], text: str) -> list[str]:
    found = [pattern] if pattern in patches else [n for n in patches if fnmatchcase(n, pattern)]
    if not found:
        raise InputError(
            f'--patches {text}: there is no patch "{pattern}".{did_you_mean(pattern, patches)}\n'
            f"The patches are: {listing(list(patches))}."
        )
    return found


def _joined(sky: Sky, name: str, parts: Sequence[Direction]) -> Direction:
    if len(parts) == 1:
        return dataclasses.replace(parts[0], name=name)
    sources = np.unique(np.concatenate([part.sources for part in parts]))
    ra_rad, dec_rad = centres_rad(sky.sources, sources, np.array([len(sources)]))[:, 0].tolist()
    subtract = all(part.subtract for part in parts)
    return Direction(name, ra_rad, dec_rad, sources, subtract, max(p.subintervals for p in parts))
