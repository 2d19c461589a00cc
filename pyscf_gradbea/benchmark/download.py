"""Fetches the published iron-sulfur data, which are others' work and so are not shipped."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import pooch

from ..errors import InputError

CLUSTERS_URL = (
    "https://raw.githubusercontent.com/zhendongli2008/Active-space-model-for-Iron-Sulfur-Clusters/"
    "ea9144d5ac64ec89f0a163368e4803f713d505fd/Fe2S2_and_Fe4S4"
)


class PublishedFile(NamedTuple):
    """`checksum` is a SHA-256, or else the SHA-1 that git gives the blob.

    Only the latter is known for Fe4S4, and `pooch` cannot check it, so `matches` checks both.
    """

    path: str
    checksum: str
    folder_url: str = CLUSTERS_URL
    cached_as: str = ""  # by default, the last part of its path

    def matches(self, data: bytes) -> bool:
        blob = hashlib.sha1(b"blob %d\0" % len(data) + data, usedforsecurity=False)
        return self.checksum in (hashlib.sha256(data).hexdigest(), blob.hexdigest())


def cache_folder() -> Path:
    (folder := pooch.os_cache("pyscf-gradbea")).mkdir(parents=True, exist_ok=True)
    return folder


def fetch(file: PublishedFile) -> Path:
    """Return the file's place in the cache. GRADBEA_DATA_URL names a mirror."""
    url = f"{(os.environ.get('GRADBEA_DATA_URL') or file.folder_url).rstrip('/')}/{file.path}"
    target = cache_folder() / (file.cached_as or Path(file.path).name)
    cached = target.exists()
    pooch.get_logger().setLevel("WARNING")
    try:
        pooch.retrieve(url, None, target.name, target.parent)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot download {url} ({error}). Fetch it elsewhere and save it as {target}, "
            "or name it with --fcidump"
        ) from None
    if file.matches(target.read_bytes()):
        return target
    if cached:
        raise InputError(f"{target} does not have the published checksum; delete it")
    target.unlink()
    raise InputError(f"what {url} sent does not have the published checksum {file.checksum}")
