"""Carries out Circlet's requests, one JSON message a line, on one node of the tiny store."""
import json
import sys
from http.client import HTTPConnection, HTTPException


def http(method, *path):
    connection = HTTPConnection(sys.argv[1])
    connection.request(method, "".join(f"/{part}" for part in path))
    response = connection.getresponse()
    return response.status, response.read()


def error(code, text):
    return {"type": "error", "code": code, "text": str(text)}


def carry_out(request):
    kind = request["type"]
    if kind == "init":
        return {"type": "init_ok"}
    elif kind == "read":
        status, text = http("GET", request["key"])
        if status == 200:
            return {"type": "read_ok", "value": int(text)}
    elif kind == "write":
        status, _ = http("PUT", request["key"], request["value"])
    elif kind == "cas":
        status, _ = http("PUT", request["key"], request["to"], request["from"])
    else:
        return error(10, "not supported")
    if status == 200:
        return {"type": kind + "_ok"}
    # 20: the key is absent. 22: the cas did not match. 13: nobody knows what happened.
    return error({404: 20, 412: 22}.get(status, 13), f"HTTP {status}")


for line in sys.stdin:
    message = json.loads(line)
    try:
        reply = carry_out(message["body"])
    except ConnectionRefusedError as cause:
        reply = error(11, cause)  # Nothing was sent, so nothing happened.
    except (OSError, HTTPException) as cause:
        reply = error(13, cause)  # It may have happened.
    reply["in_reply_to"] = message["body"]["msg_id"]
    print(json.dumps({"src": message["dest"], "dest": message["src"], "body": reply}), flush=True)
