"""A tiny store to test. One node owns the data, and the others pass requests on to it.

GET /KEY reads. PUT /KEY/NEW writes, and PUT /KEY/NEW/OLD does so only if the value is OLD.
With --cache, a node remembers what it has read for a second, which is a bug.
"""
import sqlite3
import sys
import threading
import time
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

address, port, data_dir, owner, *flags = sys.argv[1:]
db = sqlite3.connect(f"{data_dir}/db", isolation_level=None, check_same_thread=False)
db.executescript("pragma journal_mode = wal; create table if not exists kv (key primary key, value)")
lock = threading.Lock()
cache = {}


def apply(key, new=None, old=None):
    with lock:
        row = db.execute("select value from kv where key = ?", [key]).fetchone()
        if new is None:
            return (200, row[0]) if row else (404, "")
        if old is not None and row != (old,):
            return 412, ""
        db.execute("replace into kv values (?, ?)", [key, new])
        return 200, ""


def pass_on(method, path):
    connection = HTTPConnection(owner, timeout=2)
    try:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    except (OSError, HTTPException):
        return 504, ""


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        expiry, status, text = cache.get(self.path, (0, 0, ""))
        if time.monotonic() > expiry:
            if owner == f"{address}:{port}":
                status, text = apply(*self.path.split("/")[1:])
            else:
                status, text = pass_on(self.command, self.path)
            if "--cache" in flags and self.command == "GET":
                cache[self.path] = time.monotonic() + 1, status, text
        self.send_response(status)
        self.send_header("Content-Length", len(text))
        self.end_headers()
        self.wfile.write(text.encode())

    do_GET = do_PUT = answer


class Server(ThreadingTCPServer):
    allow_reuse_address = True
    request_queue_size = 128


Server((address, int(port)), Handler).serve_forever()
