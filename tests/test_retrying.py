"""The policy for outages. Real ones are in tests/store/test_outages.py."""

import errno
import pickle
import socket

import aiohttp
import pytest
from botocore import exceptions as boto
from s3fs.errors import translate_boto_error

from psi_pipeline import retrying
from psi_pipeline.errors import UsageError
from psi_pipeline.retrying import GaveUp, is_passing, patiently


def from_s3(status, code):
    response = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return translate_boto_error(boto.ClientError(response, "GetObject"))


def test_which_errors_may_pass():
    passing = [
        *(ConnectionResetError(), TimeoutError(), OSError(errno.EIO, "")),
        *(boto.EndpointConnectionError(endpoint_url=""), boto.ReadTimeoutError(endpoint_url="")),
        *(from_s3(503, "SlowDown"), from_s3(502, "502"), from_s3(400, "RequestTimeout")),
        *(aiohttp.ServerDisconnectedError(), aiohttp.ClientPayloadError()),
        aiohttp.ClientResponseError(None, (), status=429),
        socket.gaierror(socket.EAI_AGAIN, ""),
    ]
    lasting = [
        *(FileNotFoundError(), OSError(errno.ENOSPC, ""), ValueError(), GaveUp(errno.EIO, "")),
        *(boto.NoCredentialsError(), boto.SSLError(endpoint_url="", error="")),
        *(from_s3(403, "InvalidAccessKeyId"), from_s3(404, "NoSuchBucket"), from_s3(400, "Odd")),
        aiohttp.ClientResponseError(None, (), status=401),
        socket.gaierror(socket.EAI_NONAME, ""),
    ]
    assert [type(error) for error in passing if not is_passing(error)] == []
    assert [type(error) for error in lasting if is_passing(error)] == []


@pytest.fixture
def pauses(monkeypatch):
    class Clock(list):
        sleep = list.append

        def monotonic(self):
            return sum(self)

    monkeypatch.delenv("PSI_RETRY_SECONDS", raising=False)
    monkeypatch.setattr(retrying, "time", clock := Clock())
    return clock


def fail(error):
    raise error


def test_pauses_grow_to_a_cap_and_nested_waits_do_not_multiply(pauses, capsys):
    with pytest.raises(OSError, match="there is unavailable .* gave up after 600 s") as caught:
        patiently(lambda: patiently(lambda: fail(TimeoutError()), "there"), "outer")
    assert sum(pauses) == pytest.approx(600) and pauses[0] < 1 < pauses[5] and max(pauses) <= 15
    assert capsys.readouterr().err.count("\n") == 1
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_server_may_ask_for_a_pause(pauses):
    error = ValueError("too many requests")
    error.retry_after = 250
    with pytest.raises(OSError, match="asks for a wait of 250 s"):
        patiently(lambda: fail(error), "there")
    assert pauses == [250, 250]


@pytest.mark.parametrize("given", ["ten", "-1", "nan"])
def test_a_wrong_patience_is_named(monkeypatch, given):
    monkeypatch.setenv("PSI_RETRY_SECONDS", given)
    with pytest.raises(UsageError, match="PSI_RETRY_SECONDS"):
        patiently(int, "there")
