"""Inputs on S3, served by moto on this machine."""

import os
import shutil
import subprocess
import sys
from unittest import mock

import pandas as pd
import s3fs

from benchmarks.measure import psi, timed
from benchmarks.speed import crystal_file
from tests.servers import moto_server

_OBJECTS = 600
_DOWNLOAD = "import s3fs, sys; s3fs.S3FileSystem().get('bucket/in/', sys.argv[1], recursive=True)"


def _environment(port):
    others = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    return others | {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }


def small_objects(data, work):
    texts, copy = pd.read_csv(crystal_file(data, work, _OBJECTS))["cif"], work / "downloaded"
    shutil.rmtree(copy, ignore_errors=True)
    with moto_server() as port, mock.patch.dict(os.environ, _environment(port), clear=True):
        fs = s3fs.S3FileSystem(skip_instance_cache=True)
        fs.mkdir("bucket")
        fs.pipe({f"bucket/in/{i}.cif": text.encode() for i, text in enumerate(texts)})
        fetching, _ = timed(subprocess.check_call, [sys.executable, "-c", _DOWNLOAD, f"{copy}/"])
        local = psi("run", [copy], work / "out")
        remote = psi("run", ["s3://bucket/in"], work / "out")
    yield f"psi on {_OBJECTS} objects {remote.seconds:.1f} s ({remote.stages()})"
    yield f"downloading with one client {fetching:.1f} s, then psi {local.seconds:.1f} s"
    yield (
        f"psi takes {remote.seconds / (fetching + local.seconds):.2f}× as long (at most 2),"
        f" and keeps {remote.run['kept']:,} against {local.run['kept']:,}"
    )
