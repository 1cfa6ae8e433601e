"""A web server on loopback that serves a folder, and fails the requests that it is told to."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

#: Given a request's method, path and range, the status to fail it with, or None to serve it.
Fault = Callable[[tuple[str, str, str]], int | None]


@contextmanager
def serving(folder: Path, fault: Fault) -> Iterator[str]:
    """The folder's URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            wanted = self.headers.get("Range", "")
            file = (folder / unquote(self.path).lstrip("/")).resolve()
            if status := fault((self.command, self.path, wanted)):
                self._answer(status)
            elif not (file.is_file() and file.is_relative_to(folder.resolve())):
                self._answer(404)
            elif match := re.fullmatch(r"bytes=(\d*)-(\d*)", wanted):
                first, last = match.groups()
                span = slice(int(first), int(last) + 1 if last else None) if first else None
                self._answer(206, file.read_bytes()[span or slice(-int(last), None)])
            else:
                self._answer(200, file.read_bytes())

        do_HEAD = do_GET

        def _answer(self, status: int, content: bytes = b"") -> None:
            with suppress(ConnectionError):  # The reader was killed.
                self.send_response(status)
                self.send_header("Content-Length", str(len(content)))
                self.end_headers()
                if self.command == "GET":
                    self.wfile.write(content)

        def log_message(self, *details: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
