from tests.readers.web_server import serve  # noqa: F401
