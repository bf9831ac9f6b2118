"""A bucket in memory that behaves as gcsfs's source says: no rename, no append, no folders, and errors of any kind."""

import fsspec
from etils.epath import backend
from fsspec.implementations.memory import MemoryFileSystem

from data_pipeline.system import locks, storage


class HttpError(Exception):
    """As gcsfs's, it is no OSError."""


ERRORS = (HttpError("Backend Error, 503"), OSError("Forbidden"), ValueError("Bad Request"), TimeoutError())


class Bucket(MemoryFileSystem):
    """`before(request, path)` may raise. As in gcsfs, `isdir` answers False to an OSError."""

    protocol = ("gs", "gcs")
    cachable = False

    def __init__(self):
        super().__init__()
        self.store, self.pseudo_dirs = {}, [""]
        self.before = lambda request, path: None

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("gs://"))

    def _open(self, path, mode="rb", **options):
        assert mode in ("rb", "wb"), f"an object store can't open with {mode}"
        self.before("read" if mode == "rb" else "write", path)
        return super()._open(path, mode, **options)

    def info(self, path, **options):
        self.before("info", path)
        return super().info(path, **options)

    def exists(self, path, **options):
        try:
            return bool(self.info(path))
        except FileNotFoundError:
            return False

    def ls(self, path, detail=True, **options):
        self.before("list", path)
        own = self._strip_protocol(path)
        placeholder = [{"name": own, "size": 0, "type": "directory"} if detail else own] * (own in self.pseudo_dirs)
        return placeholder + super().ls(path, detail, **options)

    def rm(self, path, recursive=False, **options):
        self.before("remove", path)
        own = self._strip_protocol(path)
        for name in [name for name in self.store if name == own or (recursive and name.startswith(f"{own}/"))]:
            del self.store[name]

    def make_in_console(self, folder):
        self.pseudo_dirs.append(self._strip_protocol(folder))

    def mv(self, *arguments, **options):
        raise AssertionError("an object store can't rename")

    def mkdir(self, *arguments, **options):
        pass

    makedirs = mkdir

    def fail(self, requests, chance, share=1.0, ending=""):
        """From now on this share of these requests fails, for the paths that end so."""

        def before(request, path):
            if request in requests and str(path).endswith(ending) and chance.random() < share:
                raise chance.choice(ERRORS)

        self.before = before

    def heal(self):
        self.before = lambda request, path: None


def mount(monkeypatch):
    """Puts a new bucket behind gs://, and shortens all waits."""
    bucket, local = Bucket(), fsspec.filesystem("file")
    monkeypatch.setattr(backend.fsspec_backend, "_get_filesystem", lambda name: bucket if name == "gcs" else local)
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(storage, "PAUSES", (0,) * len(storage.PAUSES))
    return bucket
