"""Each file operation and each S3 request of each writer fails in turn."""

import errno
import io
import os
import shutil
import subprocess
import sys
import threading
import warnings
import zipfile
from functools import partial
from itertools import count

import pytest
import xarray as xr
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from s3fs import S3FileSystem
from zarr.storage import MemoryStore

import xcba
from xcba import XcbaError, XcbaWarning
from xcba.files import folders

NAMES = ["map.zarr", "map.tif", "model.xcba", "report.html"]
AUDITED = {"open", "os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.listdir", "os.scandir"}


class Fuse:
    """Lets some operations by, and fails the next. A lasting fault is like the writer's death."""

    def __init__(self):
        self.left, self.lasting, self.folder, self.lock = None, False, "", threading.Lock()

    def __call__(self):
        with self.lock:
            if self.left is not None:
                self.left -= 1
                if self.left == -1 or (self.left < 0 and self.lasting):
                    raise OSError(errno.EIO, "injected fault")

    def audit(self, event, arguments):
        if self.folder and event in AUDITED and self.folder in str(arguments[0]):
            self()

    def before(self, function):
        def guarded(*arguments, **keywords):
            self()
            return function(*arguments, **keywords)

        return guarded

    def in_turn(self, lasting, reset, write, state, step=1):
        """Fail the operations of `write`, `step` apart, and check what `state` finds after each."""
        self.lasting = lasting
        for turn in count(step=step):
            reset()
            self.left, raised = turn, False
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Could not clear up", XcbaWarning)
                    write()
            except XcbaError:
                raised = True
            finally:
                blown, self.left = self.left < 0, None
            assert state() in (("old", "new") if raised else ("new",)), turn
            if not blown:
                assert turn and not raised
                return


@pytest.fixture(scope="module")
def fuse():
    sys.addaudithook((fuse := Fuse()).audit)
    yield fuse
    fuse.folder = ""


@pytest.fixture(scope="module")
def maps(cube):
    """Two maps of two chunks, which differ in their grids too."""
    layer = cube.bio1.fillna(0).compute()
    return {"old": layer[:4, :6].chunk(x=3), "new": (layer[4:8, :6] + 1).chunk(x=3)}


@pytest.fixture
def writer(maps, summary, model, monkeypatch):
    # Drawing is slow, and comes before the first file operation.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    models = {"old": summary.fit(method="gm"), "new": model}

    def write(which, target, **options):
        if target.endswith(".xcba"):
            models[which].save(target, **options)
        elif target.endswith(".html"):
            models[which].report(target, **options)
        else:
            xcba.write(maps[which], target, overwrite=True, **options)

    return write


def content(files, name):
    """Read a target out of a copy of its folder, without xcba."""
    if name.endswith(".zarr"):
        from zarr.core.buffer.cpu import Buffer

        inside = (key for key in files if key.startswith(f"{name}/"))
        store = {key.partition("/")[2]: Buffer.from_bytes(files[key]) for key in inside}
        return xr.open_zarr(MemoryStore(store), chunks=None).to_dict()
    if name.endswith(".xcba"):
        with zipfile.ZipFile(io.BytesIO(files[name])) as archive:
            return [archive.read(member) for member in archive.namelist()]
    return files[name]


def on_disk(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


def judge(writer, name, folder):
    """Give the old target's files, and a function that says which target some files hold."""
    files = {}
    for which in ("old", "new"):
        writer(which, str(folder / which / name))
        files[which] = on_disk(folder / which)
    known = {which: content(files[which], name) for which in files}
    assert known["old"] != known["new"]
    return files["old"], lambda now: next((w for w in known if known[w] == content(now, name)), "")


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_on_disk(name, lasting, fuse, writer, tmp_path, monkeypatch):
    old, which = judge(writer, name, tmp_path)
    folder = tmp_path / "target"
    fuse.folder = str(folder)
    monkeypatch.setattr(os, "fsync", fuse.before(lambda handle: None))
    monkeypatch.setattr("xcba.store.publish.exchange", fuse.before(folders.exchange))

    def reset():
        shutil.rmtree(folder, ignore_errors=True)
        for key, data in {**old, f"{name}.aux.xml": b"<PAMDataset/>"}.items():
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            (folder / key).write_bytes(data)

    write = partial(writer, "new", str(folder / name))
    fuse.in_turn(lasting, reset, write, lambda: which(on_disk(folder)))


@pytest.mark.parametrize(
    ("name", "step"),
    [
        *((name, 7 if name == "map.zarr" else 1) for name in NAMES),
        pytest.param("map.zarr", 1, marks=pytest.mark.slow),
    ],
)
def test_on_s3(name, step, fuse, writer, s3, tmp_path, monkeypatch):
    old, which = judge(writer, name, tmp_path)
    backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
    stored, request = backend.get_bucket("data").keys, S3FileSystem._call_s3

    def files():
        return {key: stored[key].value for key in list(stored)}

    async def guarded(self, method, *arguments, **keywords):
        fuse()
        answer = await request(self, method, *arguments, **keywords)
        if not method.startswith(("get", "head", "list")):
            moments.append(files())
        return answer

    def reset():
        moments.clear()
        for key in list(stored):
            backend.delete_object("data", key)
        for key, data in old.items():
            backend.put_object("data", key, data)

    moments = []
    monkeypatch.setattr(S3FileSystem, "_call_s3", guarded)
    monkeypatch.setattr("xcba.files.retries.WAITS", ())
    write = partial(writer, "new", f"s3://data/{name}", storage_options=s3)
    fuse.in_turn(False, reset, write, lambda: which(files()), step)
    # The writer might have died after any request of that last, whole run.
    assert moments and all(map(which, moments))


FULL_DISK = """
import resource, sys, numpy as np, xarray as xr, xcba
values = np.random.default_rng(0).random((500, 520), "f4")
new = xr.DataArray(values, {"y": -np.arange(500) / 9, "x": np.arange(520) / 9}, name="map")
new = new.rio.write_crs(4326)
for name in ("map.tif", "map.zarr"):
    xcba.write(new * 0, name)
    for room in (0, 300, 5_000, 400_000, 1_100_000, 2_150_000, 2_400_000, 10**8):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
        try:
            xcba.write(new, name, overwrite=True)
        except xcba.XcbaError:
            assert not xcba.open_layers(name)["map"].values.any()
        else:
            assert room > 500_000 and (xcba.open_layers(name)["map"].values == values).all()
            break
    else:
        sys.exit("never written")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="has no limit on a file's size")
def test_a_full_disk(tmp_path):
    """The system itself refuses the bytes."""
    done = subprocess.run([sys.executable, "-c", FULL_DISK], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-2000:]
