"""Carries the harness's requests out over Consul's HTTP API: client.py ENDPOINT CERTIFICATES"""

import base64
import http.client
import json
import socket
import ssl
import sys
from itertools import takewhile

UNAVAILABLE, UNKNOWN, ABSENT, MISMATCH = 11, 13, 20, 22
GROUP = 8

host, port = sys.argv[1].rsplit(":", 1)
tls = ssl.create_default_context(cafile=f"{sys.argv[2]}/ca.pem")
tls.load_cert_chain(f"{sys.argv[2]}/identity.pem")
server = http.client.HTTPConnection(host, int(port))
sessions = {}
watched = {"range": None, "index": 0}


class Refused(Exception):
    """With the harness's code and a text."""


def call(method, path, body=None):
    """Gives the status, the JSON and the index of an answer."""
    code = UNAVAILABLE
    try:
        if server.sock is None:
            plain = socket.create_connection((host, int(port)))
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            server.sock = tls.wrap_socket(plain, server_hostname="gateway.test")
        code = UNAVAILABLE if method == "GET" else UNKNOWN
        server.request(method, f"/v1/{path}", None if body is None else json.dumps(body))
        answer = server.getresponse()
        text = answer.read().decode()
    except (OSError, http.client.HTTPException) as error:
        server.close()
        raise Refused(code, str(error))
    effect = answer.getheader("X-Circlet-Effect")
    if effect and answer.status != 404:
        raise Refused(UNAVAILABLE if effect == "none" else UNKNOWN, text.strip())
    return answer.status, None if answer.status == 404 else json.loads(text), answer.getheader("X-Consul-Index")


def name(key):
    return f"{key // GROUP}/{key % GROUP}"


def group(key):
    return f"{key // GROUP}/"


def value(entry):
    return json.loads(base64.b64decode(entry["Value"]))


def rows(entries, start, end):
    places = ((map(int, entry["Key"].split("/")), entry) for entry in entries or [])
    found = ([high * GROUP + low, value(entry)] for (high, low), entry in places)
    return [row for row in found if start <= row[0] < end]


def step(verb, key, **more):
    return {"KV": {"Verb": verb, "Key": key, **more}}


def entry_of(key):
    _, entries, _ = call("GET", f"kv/{name(key)}")
    if not entries:
        raise Refused(ABSENT, "absent")
    return entries[0]


def transact(ops):
    steps = []
    for kind, key, written in ops:
        if kind == "w":
            steps.append(step("set", name(key), Value=base64.b64encode(b"%d" % written).decode()))
        else:
            steps.append(step("get-tree", group(key[0])))
        if kind == "delete" and key[1] - key[0] == GROUP:
            steps.append(step("delete-tree", group(key[0])))
        elif kind == "delete":
            steps += [step("delete", name(each)) for each in range(*key)]
        # The results are one flat list, so this marks where each operation's end.
        steps.append(step("get-or-empty", "end"))
    results = (result["KV"] for result in call("PUT", "txn", steps)[1]["Results"])
    for op in ops:
        entries = list(takewhile(lambda entry: entry["Key"] != "end", results))
        if op[0] != "w":
            found = rows(entries, *op[1])
            op[2] = len(found) if op[0] == "count" else found
    return ops


def watch(start, end):
    if watched["range"] != (start, end):
        watched.update(range=(start, end), index=0)
    _, entries, index = call("GET", f"kv/{group(start)}?recurse&index={watched['index']}&wait=100ms")
    if index == watched["index"]:
        return []
    watched["index"] = index
    return [rows(entries, start, end)]


def acquire(key, ttl_ms):
    terms = {"TTL": f"{max(ttl_ms, 1000)}ms", "LockDelay": "50ms", "Behavior": ["release", "delete"][key % 2]}
    # A session that an earlier doubt has left with the lock must run out, so each try has its own.
    session = call("PUT", "session/create", terms)[1]["ID"]
    status, answer, _ = call("PUT", "txn", [step("lock", f"lock/{key}", Session=session)])
    if status == 409:
        raise Refused(MISMATCH, answer["Errors"][0]["What"])
    sessions[key] = session
    return answer["Results"][0]["KV"]["ModifyIndex"]


def carry_out(body):
    key = body.get("key")
    match body["type"]:
        case "init":
            if not call("GET", "status/leader")[1]:
                raise Refused(UNAVAILABLE, "the cluster does not serve")
        case "read":
            return {"value": value(entry_of(key))}
        case "write":
            call("PUT", f"kv/{name(key)}", body["value"])
        case "cas":
            # Another write of the same value changes the index, and is no reason to fail.
            while value(entry := entry_of(key)) == body["from"]:
                if call("PUT", f"kv/{name(key)}?cas={entry['ModifyIndex']}", body["to"])[1]:
                    return {}
            raise Refused(MISMATCH, "another value")
        case "txn":
            return {"txn": transact(body["txn"])}
        case "watch":
            return {"states": watch(body["from"], body["to"])}
        case "acquire":
            return {"token": acquire(key, body["ttl_ms"])}
        case "renew":
            if key not in sessions or call("PUT", f"session/renew/{sessions[key]}")[0] == 404:
                raise Refused(MISMATCH, "the lock is lost")
        case "release":
            if key in sessions:
                call("PUT", f"kv/lock/{key}?release={sessions.pop(key)}")
    return {}


for line in sys.stdin:
    request = json.loads(line)
    body = request["body"]
    try:
        reply = {"type": body["type"] + "_ok", **carry_out(body)}
    except Refused as refusal:
        reply = {"type": "error", "code": refusal.args[0], "text": refusal.args[1]}
    reply["in_reply_to"] = body["msg_id"]
    print(json.dumps({"src": request["dest"], "dest": request["src"], "body": reply}), flush=True)
